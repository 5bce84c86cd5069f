# One row for each adult in an OMOP database on PostgreSQL: who had type 2 diabetes or hypertension before 2020, and
# who had a myocardial infarction in 2020 to 2024. Change the url, the schema `cdm` and the concepts to yours.
database:
  url: postgresql://smr_reader@db.hospital.example:5432/omop?sslmode=verify-full&sslrootcert=/etc/smr/ca.pem
  password_file: /etc/smr/database-password
  query: |
    WITH first_dates AS (
      SELECT person_id,
             min(CASE WHEN condition_concept_id = 201826 THEN condition_start_date END) AS diabetes,
             min(CASE WHEN condition_concept_id = 320128 THEN condition_start_date END) AS hypertension,
             min(CASE WHEN condition_concept_id = 4329847 THEN condition_start_date END) AS infarction
      FROM cdm.condition_occurrence
      WHERE condition_concept_id IN (201826, 320128, 4329847)
      GROUP BY person_id
    )
    SELECT p.person_id,
           2020 - p.year_of_birth AS age,
           p.gender_concept_id,
           coalesce(f.diabetes < DATE '2020-01-01', false) AS diabetes,
           coalesce(f.hypertension < DATE '2020-01-01', false) AS hypertension,
           coalesce(f.infarction < DATE '2025-01-01', false) AS infarction
    FROM cdm.person AS p
    LEFT JOIN first_dates AS f ON f.person_id = p.person_id
    WHERE p.year_of_birth <= 2001 AND (f.infarction IS NULL OR f.infarction >= DATE '2020-01-01')
unit: person_id    # List it under `denied_columns` in policy.yaml too.
columns:
  sex: {from: gender_concept_id, codes: {8507: male, 8532: female}, missing: [0]}
