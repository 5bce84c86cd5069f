# Few ranges, dates, hostile names and levels, and every kind of analysis.
version: 1
name: registry
title: "=cmd|' /C calc'!A0 </title><script>alert(1)</script> \e[2J\0"
purpose: "To see \"who\" <img src=x onerror=alert(2)> & why.\n\v\uFFFF</w:t>"
variables:
  born: {kind: date, range: [1930-01-01, 2000-12-31]}
  admitted: {kind: date}
  left: {kind: date}
  died: {kind: number}
  cause: {kind: number}
  stage: {kind: factor, levels: [4, 1, 2, 3]}
  grade: {kind: number}
  health: {kind: factor, levels: [poor, fair, good]}
  country: {kind: factor, levels: [NA, '=EU', 'a, "b"', None], label: "=1+1 <b id=injected>\a"}
  arm: {kind: factor, levels: ['</text><script>', '@SUM(A1)'], label: '"><iframe>'}
  smoker: {kind: factor}
  cost: {kind: number, range: [0, 90000], label: Cost of the stay, measured_in: <i>EUR</i>}
  creatinine: {kind: number, range: [-1, 12]}
  visits: {kind: number}
  passed: {kind: number, range: [0, 30]}
  tried: {kind: number, range: [0, 30]}
  blood pressure: {kind: number, range: [60, 260], measured_in: mmHg}
  ward: {kind: group}
derived:
  age: (admitted - born) / 365.25
  stay: left - admitted
  band: cut(age, c(0, 9, 50, 70, Inf), right = FALSE)
  crisis: '`blood pressure` > 250'
subgroups:
  billed: cost > 0
  recent: admitted >= "2023-06-01"
analyses:
  table: {describe: [age, band, country, arm, stage, blood pressure], by: I(smoker == "never")}
  hazard: {fit: 'Surv(stay, died) ~ stage + log(creatinine) + strata(grade)'}
  one_cause: {survival: 'Surv(stay, cause == 2) ~ arm', where: recent}
  ranked:
    fit: health ~ band + crisis
    family: ordinal
    contrasts:
      =twice <i>: {crisisTRUE: 2}
      gap: {fair|good: 1, poor|fair: -1}
      mistyped: {crisisTREU: 1}
  chosen: {fit: grade ~ country, family: multinomial}
  spent: {fit: 'cost ~ ns(age, df = 3) + smoker', family: gamma, link: log, where: billed}
  counted: {fit: visits ~ scale(creatinine) + factor(grade) + offset(log(stay)), family: negative-binomial}
  share: {fit: 'cbind(passed, tried - passed) ~ stage * crisis', family: binomial, cluster: ward}
  check: {evaluate: share}
  by_ward: {fit: '`blood pressure` ~ arm + (1 | ward)', reml: true}
  noisy: {fit: died ~ arm, family: binomial, epsilon: 2}
  nobody: {fit: cost ~ arm, where: cost < 0}
