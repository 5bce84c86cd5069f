"""Every field that a site can send. A change here needs a matching change in docs/privacy.md."""

from google.protobuf import descriptor_pb2, descriptor_pool
from google.protobuf.descriptor import FieldDescriptor

from smr_common.choices import FamilyName, LinkName, Method, PartitionName, Robust
from smr_common.formula.columns import ColumnKind
from smr_common.formula.tree import Function
from smr_common.generated import array_pb2, expression_pb2, job_pb2, reply_pb2, service_pb2
from smr_common.refusals import Code, Hold
from support import ROOT

ALLOWED = {
    "EnrolRequest": "tls_key: bytes, signing_key: bytes",
    "GreetRequest": "",
    "ListenRequest": "",
    "SubmitRequest": "reply: Envelope",
    "Envelope": "type: PayloadType, payload: bytes, signer: bytes, signature: bytes",
    "Reply": "job: string, step: uint32, request_hash: bytes, description: Description, summary: Summary, "
    "totals: Totals, catalogue: Catalogue, refusal: Refusal, notice: Notice, consent: Consent, sums: Sums, "
    "pool_key: PoolKey, sealed_share: SealedShare, share: Share, blind_share: BlindShare, "
    "pool: string, turn: uint32",
    "PoolKey": "pool_id: bytes, key: bytes, max_rounds: uint32, history: bytes[]",
    "BlindShare": "masked: bytes, note: bytes",
    "SealedShare": "ciphertext: bytes, keys: bytes[]",
    "Share": "shapes: Array[], masked: bytes",
    "ListPoolsRequest": "",
    "SetPoolRequest": "pool: string",
    "ListStudiesRequest": "known: string[]",
    "ReportStudiesRequest": "standings: StudyStanding[], study_news: uint64",
    "StudyStanding": "study: string, decision: Decision, why: string, edition: bytes",
    "Consent": "",
    "ListRepliesRequest": "",
    "GetReplyRequest": "step: JobStep",
    "JobStep": "job: string, step: uint32",
    "Sums": "arrays: Array[]",
    "Array": "shape: uint32[], values: double[]",
    "Description": "rows: uint64, rows_dropped: uint64, response: Variable, variables: Variable[], "
    "max_rounds: uint32, row_set: uint64, scarce_texts: uint32[], rows_filtered: uint64, unseen: uint32[]",
    "SubmitPartRequest": "job: string, tag: bytes, size: uint64, offset: uint64, data: bytes",
    "GetRelayRequest": "step: JobStep, turn: uint32, offset: uint64, most: uint32",
    "ReportStorageFaultRequest": "",
    "Variable": "kind: Kind, levels: string[], ordered: bool",
    "Summary": "representatives: Representatives, totals: Totals, response: ResponseSums",
    "Representatives": "block: sint32[], records: uint64[], weight: double[], y: double[], "
    "offset: double[], x: double[]",
    "Totals": "deviance: double, pearson: double, score: double, information: double",
    "ResponseSums": "weight: double, mean: double, deviance: double, likelihood_constant: double",
    "Catalogue": "names: string[], kinds: Kind[], yes_no: string[]",
    "Refusal": "code: RefusalCode, column: string, nearest: string, why: string",
    "Notice": "hold: Hold, percent_read: uint32",
}
SCALARS = {value: name[5:].lower() for name, value in vars(FieldDescriptor).items() if name.startswith("TYPE_")}


def walk(message, found):
    def spelt(field):
        named = field.message_type or field.enum_type
        kind = named.full_name.removeprefix("smr.v1.") if named else SCALARS[field.type]
        return f"{field.name}: {kind}{'[]' * field.is_repeated}"

    assert not message.extension_ranges
    found[message.full_name.removeprefix("smr.v1.")] = ", ".join(map(spelt, message.fields))
    for field in message.fields:
        if field.message_type:
            walk(field.message_type, found)
    return found


def test_a_site_can_send_only_the_allowed_fields():
    services = service_pb2.DESCRIPTOR.services_by_name
    assert set(services) == {"MemberService", "SiteService", "AnalystService"}
    found = walk(reply_pb2.Reply.DESCRIPTOR, {})
    for method in (*services["MemberService"].methods, *services["SiteService"].methods):
        walk(method.input_type, found)
    assert found == ALLOWED


def test_the_walk_notices_a_field_added_deep_inside():
    file = descriptor_pb2.FileDescriptorProto.FromString(reply_pb2.DESCRIPTOR.serialized_pb)
    totals = next(message for message in file.message_type if message.name == "Totals")
    totals.field.add(name="extra", number=9, type=FieldDescriptor.TYPE_BYTES, label=1)
    pool = descriptor_pool.DescriptorPool()
    pool.AddSerializedFile(array_pb2.DESCRIPTOR.serialized_pb)
    pool.Add(file)
    assert walk(pool.FindMessageTypeByName("smr.v1.Reply"), {})["Totals"] == ALLOWED["Totals"] + ", extra: bytes"


def test_the_privacy_page_explains_every_field():
    page = (ROOT / "docs/privacy.md").read_text()
    for message, fields in ALLOWED.items():
        row = " ".join(line for line in page.splitlines() if line.startswith(f"| `{message}`"))
        for field in filter(None, fields.split(", ")):
            assert f"`{field.partition(':')[0]}`" in row, (message, field)


def test_the_protocols_enums_and_ours_have_the_same_members():
    pairs = {
        Function: expression_pb2.Function,
        FamilyName: job_pb2.Family,
        LinkName: job_pb2.Link,
        Method: job_pb2.Method,
    }
    pairs |= {PartitionName: job_pb2.Partition, Robust: job_pb2.Robust}
    pairs |= {ColumnKind: reply_pb2.Kind, Hold: reply_pb2.Hold, Code: reply_pb2.RefusalCode}
    for ours, theirs in pairs.items():
        prefix = theirs.Name(0).removesuffix("UNSPECIFIED")
        assert {name.removeprefix(prefix) for name in theirs.keys()[1:]} == {member.name for member in ours}
