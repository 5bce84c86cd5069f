# People with several rows each, within wards, at sites that answer as one.
version: 1
name: wards
pool: true
unit: patient
variables:
  ward: {kind: group}
  patient: {kind: group}
  start: {kind: time}
  stop: {kind: time}
  fell: {kind: number, range: [0, 1]}
  dose: {kind: number, range: [0, 80]}
  spell: {kind: number, range: [1, 6]}
  score: {kind: number}
  later: {kind: number}
  arm: {kind: factor, levels: [placebo, drug]}
derived:
  untreated: dose == 0
  followed: '!is.na(later)'
subgroups:
  first: spell == 1
analyses:
  falls: {fit: 'Surv(start, stop, fell) ~ arm + untreated', cluster: patient}
  scores: {fit: score ~ arm + dose + (1 | patient)}
  by_ward: {fit: fell ~ arm + (1 | ward), family: binomial}
  at_first: {fit: score ~ arm + site(), where: first}
  staying: {fit: followed ~ arm + score, family: binomial}
  weighted: {fit: later ~ arm, weights: 1 / fitted("staying"), cluster: ward}
