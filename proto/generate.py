"""Write the Python code for the .proto files, or with --check fail if the committed code is stale."""

import os
import subprocess
import sys
import tempfile
from pathlib import Path

PROTO = Path(__file__).resolve().parent
TARGET = PROTO.parent / "common" / "smr_common" / "generated"


def generate() -> dict[str, str]:
    sources = sorted(str(path.relative_to(PROTO)) for path in PROTO.rglob("*.proto"))
    search = f"{Path(sys.executable).parent}{os.pathsep}{os.environ.get('PATH', '')}"
    with tempfile.TemporaryDirectory() as out:
        protoc = [sys.executable, "-m", "grpc_tools.protoc", "-I."]
        for files, plugins in (
            (sources, [f"--python_out={out}", f"--mypy_out=quiet:{out}"]),
            (["smr/v1/service.proto"], [f"--grpc_python_out={out}", f"--mypy_grpc_out=quiet:{out}"]),
        ):
            subprocess.run([*protoc, *plugins, *files], cwd=PROTO, env=os.environ | {"PATH": search}, check=True)
        # protoc imports by the .proto package; the code lives in a package of ours.
        code = {
            path.name: path.read_text().replace("from smr.v1 import", "from smr_common.generated import")
            for path in Path(out, "smr", "v1").iterdir()
        }
    return code | {"__init__.py": '"""Generated from proto/ by `make proto`. Do not edit."""\n'}


def main() -> int:
    code = generate()
    present = {path.name: path.read_text() for path in TARGET.glob("*.py*")}
    if "--check" in sys.argv:
        if code != present:
            print("The generated code is stale. Run `make proto`.", file=sys.stderr)
        return int(code != present)
    TARGET.mkdir(exist_ok=True)
    for name in present.keys() - code.keys():
        (TARGET / name).unlink()
    for name, text in code.items():
        (TARGET / name).write_text(text)
    return 0


if __name__ == "__main__":
    sys.exit(main())
