"""A multinomial logit model, as `nnet::multinom` fits it."""
