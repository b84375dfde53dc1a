"""Follows a tutorial in docs/ as a reader would, in the current folder."""

import re
import shlex
import subprocess
from pathlib import Path

DOCS = Path(__file__).resolve().parents[1] / "docs"

_FENCE = re.compile(r"^```(\w*)\n(.*?)^```$", re.MULTILINE | re.DOTALL)
_FILE_NAME = re.compile(r"# (\S+\.\w+)\n")


def follow(page, luneburg):
    """Run a page's `sh` blocks, and save each other block that begins with `# NAME.EXT`.

    Returns the outcome of each `luneburg` command by its line. Every command must succeed, and
    every picture must exist.
    """
    text, outcomes = (DOCS / page).read_text("utf-8"), {}
    for picture in re.findall(r"!\[.*?\]\((.*?)\)", text):
        assert (DOCS / picture).is_file(), picture
    for language, block in _FENCE.findall(text):
        if language == "sh":
            for line in block.replace("\\\n", "").splitlines():
                program, *arguments = shlex.split(line, comments=True) or [""]
                if program == "luneburg":
                    outcomes[line] = luneburg(*arguments)
                    assert outcomes[line].code == 0, f"{line}\n{outcomes[line].err}"
                elif program:
                    subprocess.run(line, shell=True, check=True, timeout=60)
        elif named := _FILE_NAME.match(block):
            Path(named[1]).write_text(block, "utf-8")
    assert outcomes, f"{page} has no command"
    return outcomes
