"""A fitted GLM has just what every model has."""

from smr_server._results.model_fit import ModelFit

RESULT = ModelFit
