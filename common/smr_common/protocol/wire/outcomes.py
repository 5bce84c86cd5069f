"""How a job ended, on the wire."""

from smr_common.generated.service_pb2 import JobState


def state_name(state: JobState.ValueType) -> str:
    return JobState.Name(state).removeprefix("JOB_STATE_").lower()
