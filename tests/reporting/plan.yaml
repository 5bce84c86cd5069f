version: 1
name: reporting
variables:
  age: {kind: number, label: Age, measured_in: years}
  sex: {kind: factor, levels: [m, f], label: Sex}
  stage: {kind: factor, levels: [1, 2, 3]}
  treated: {kind: factor, levels: [0, 1], label: Treatment}
  event: {kind: number}
  time: {kind: time, measured_in: days}
  cause: {kind: factor, levels: [0, 2, 1]}
derived:
  older: age > 60
analyses:
  propensity: {fit: treated ~ age + sex + stage, family: binomial}
  balance:
    describe: [age, sex, stage]
    by: treated
    weights: ifelse(treated == 1, 1 / fitted("propensity"), 1 / (1 - fitted("propensity")))
  main: {fit: event ~ treated + age, family: binomial, where: age > 45, subgroups: [sex, older], by_site: true}
  risks: {margins: main, factor: treated}
  causes: {survival: "Surv(time, factor(cause)) ~ treated", times: [365, 730]}
