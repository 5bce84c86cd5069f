# yaml-language-server: $schema=../docs/plan.schema.json
# Try it with: smr-server study simulate examples/plan.yaml
version: 1
name: readmission
title: Early follow-up and readmission
purpose: To learn whether a visit within a week of discharge goes with fewer readmissions.

variables:
  age: {kind: number, range: [18, 100], measured_in: years}
  sex: {kind: factor, levels: [female, male]}
  care: {kind: factor, levels: [usual, early], label: Follow-up after discharge}
  weight: {kind: number, range: [35, 180], measured_in: kg}
  height: {kind: number, range: [1.4, 2.1], measured_in: m}
  days: {kind: time, range: [0, 365], label: To readmission or the end of follow-up}
  readmitted: {kind: boolean}

derived:
  bmi: weight / height^2
  obese: bmi >= 30

subgroups:
  older: age >= 65

analyses:
  baseline: {describe: [age, sex, bmi], by: care}
  curves: {survival: 'Surv(days, readmitted) ~ care', times: [30, 90]}
  hazard: {fit: 'Surv(days, readmitted) ~ care + age + sex + obese'}
  in_older: {fit: 'Surv(days, readmitted) ~ care + sex', where: older}
  propensity: {fit: care ~ age + sex + bmi, family: binomial}
  calibration: {evaluate: propensity}
  weighted:
    fit: readmitted ~ care
    family: quasibinomial
    weights: ifelse(care == "early", 1 / fitted("propensity"), 1 / (1 - fitted("propensity")))
    robust: HC1
