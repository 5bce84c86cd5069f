version: 1
name: prognosis
variables:
  age: {kind: number, label: Age, measured_in: years}
  sex: {kind: factor, levels: [m, f], label: Sex}
  bmi: {kind: number, range: [10, 60], label: Body-mass index}
  smoking: {kind: factor, levels: [never, former, current]}
  event: {kind: number}
  time: {kind: time, measured_in: days}
  died: {kind: number}
derived:
  heavy: bmi > 27
analyses:
  imputed: {fit: event ~ age + sex + heavy + smoking, family: binomial, impute: 10}
  lasso: {fit: event ~ age + sex + log(bmi) + smoking, family: binomial, penalty: bic}
  ridge: {fit: event ~ age + sex + log(bmi) + smoking, family: binomial, penalty: 0.1, l1_ratio: 0, impute: 5}
  checked: {evaluate: lasso}
  risk: {fit: "Surv(time, died) ~ age + sex + bmi", impute: 10, baseline: [365, 1825]}
  ordered: {evaluate: risk}
