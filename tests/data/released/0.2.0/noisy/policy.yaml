privacy_budget:
  delta: 0.0001
  epsilon: 5
