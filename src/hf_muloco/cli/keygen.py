"""Make a member's keys for sealed runs: NAME.key, which only its owner may see, and NAME.pub, for the others."""

from collections.abc import Sequence

from hf_muloco.cli.parsing import Parser, show
from hf_muloco.members import fingerprint
from hf_muloco.sealing.keys import write_new_key


def main(argv: Sequence[str]) -> None:
    parser = Parser("keygen", __doc__)
    parser.add_argument("name", help="of the two files, such as clinic or keys/clinic")
    name = parser.parse_args(argv).name
    public = write_new_key(name)
    show(f"Wrote {name}.key. Keep it secret, and out of any folder that is uploaded or committed.")
    show(f"Wrote {name}.pub. Send it to the other members, and confirm its fingerprint with them in another way.")
    show(f"Fingerprint: {fingerprint(public)}")
