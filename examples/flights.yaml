# yaml-language-server: $schema=../docs/plan.schema.json
# The study that `make demo` runs.
version: 1
name: flights
title: Late arrivals from New York's three airports
purpose: To learn which seasons, days and hours go with arriving at least 15 minutes late.

variables:
  arr_delay: {kind: number, range: [-120, 1500], measured_in: minutes, label: Delay on arrival}
  distance: {kind: number, range: [0, 5000], measured_in: miles, label: Distance}
  quarter: {kind: factor, levels: [1, 2, 3, 4], label: Quarter}
  weekday: {kind: factor, levels: [1, 2, 3, 4, 5, 6, 7], label: Day of the week}
  block: {kind: factor, levels: [1, 2, 3, 4], label: Quarter of the day}

derived:
  late: arr_delay >= 15

subgroups:
  long_haul: distance >= 1500

analyses:
  baseline: {describe: [distance, quarter, block], by: late}
  lateness: {fit: late ~ quarter + weekday + block + distance, family: binomial}
  calibration: {evaluate: lateness}
  far: {fit: late ~ quarter, family: binomial, where: long_haul}
