"""Runs the code blocks of a page of the manual, and compares their output with what it shows.

    python tests/manual.py docs/tutorials/*.md            # check
    python tests/manual.py --update docs/tutorials/*.md   # write the real output into the pages

Only the standard library is imported, and each page runs in an empty folder. So any interpreter
can run this file, and it then tries the rebk-dask that is installed for that interpreter.
"""

import argparse
import contextlib
import io
import re
import shlex
import shutil
import subprocess
import sys
import sysconfig
import tempfile
import tomllib
from decimal import Decimal
from pathlib import Path

ROOT = Path(__file__).resolve().parents[1]

_BLOCK = re.compile(
    r"^```(?P<language>python|sh)\n(?P<code>.*?)^```$"
    r'(?:\n+```text title="Output"\n(?P<shown>.*?)^```$)?',
    re.M | re.S,
)
_NUMBER = re.compile(r"(-?\d+(?:\.\d+)?(?:e[-+]?\d+)?)")
_OF_THE_MACHINE = re.compile(r"[\d.e+-]+(?= s\b)|(?<=127\.0\.0\.1:)\d+|\d+ local threads?")
_ROUNDING_ERROR = Decimal("1e-7")


class Mismatch(AssertionError):
    """A page says something that is not so."""


def agrees(shown, printed):
    """Whether two outputs are the same, but for spacing, times, ports, cores and rounding."""
    ours, theirs = (_NUMBER.split(_OF_THE_MACHINE.sub("#", text)) for text in (shown, printed))
    return (
        len(ours) == len(theirs)
        and all(a.split() == b.split() for a, b in zip(ours[::2], theirs[::2], strict=True))
        and all(map(_same_number, ours[1::2], theirs[1::2], ours[2::2]))
    )


def _same_number(shown, printed, words_after):
    a, b = Decimal(shown), Decimal(printed)
    if words_after.startswith(" passes"):  # each core takes a share of memory_limit
        return abs(a - b) <= max(1, a / 10)
    if "e" in shown and max(abs(a), abs(b)) < _ROUNDING_ERROR:
        return True
    last_digit = a.as_tuple().exponent
    return abs(a - b) <= (Decimal(10) ** last_digit if last_digit else 0)


def _run_python(code, names, label):
    with contextlib.redirect_stdout(io.StringIO()) as printed:
        exec(compile(code, label, "exec"), names)
    return printed.getvalue()


def _run_shell(code):
    lines = code.replace("\\\n", " ").splitlines()
    commands = filter(None, (shlex.split(line, comments=True) for line in lines))
    return "".join(_run_command(*command) for command in commands)


def _run_command(program, *arguments):
    """`make` and `pip` would start these tests again, so only what they name is checked."""
    if program == "make":
        targets = re.findall(r"^([\w-]+):", (ROOT / "Makefile").read_text("utf-8"), re.M)
        _require_known(arguments, targets, "the Makefile has no target")
        return ""
    if program == "pip":
        project = tomllib.loads((ROOT / "pyproject.toml").read_text("utf-8"))["project"]
        extras = re.findall(r"\w+", " ".join(re.findall(r"\[(.*?)\]", " ".join(arguments))))
        _require_known(extras, project["optional-dependencies"], "the package has no extra")
        return ""
    path = shutil.which(program, path=sysconfig.get_path("scripts"))
    if path is None:
        raise Mismatch(f"{program} is not installed for {sys.executable}")
    done = subprocess.run([path, *arguments], capture_output=True, text=True, timeout=200)
    if done.returncode:
        raise Mismatch(f"{program} {shlex.join(arguments)} failed:\n{done.stderr}")
    return done.stdout


def _require_known(names, known, complaint):
    if unknown := set(names) - set(known):
        raise Mismatch(f"{complaint} {', '.join(sorted(unknown))}")


def run_page(page, update=False):
    """Runs the blocks in order, in the current folder. Returns the names that they defined."""
    text, names = page.read_text("utf-8"), {"__name__": "__main__"}

    def run_block(block):
        lines_before = text.count("\n", 0, block.start("code"))
        if block["language"] == "python":
            printed = _run_python("\n" * lines_before + block["code"], names, str(page))
        else:
            printed = _run_shell(block["code"])
        if block["shown"] is None or agrees(block["shown"], printed):
            return block[0]
        if update:
            return text[block.start() : block.start("shown")] + printed + "```"
        raise Mismatch(f"{page}:{lines_before} shows\n{block['shown']}\nbut prints\n{printed}")

    real, count = _BLOCK.subn(run_block, text)
    if count != len(re.findall(r"^ *```(?:py|sh|bash|console)", text, re.M)):
        raise Mismatch(f"{page} has code that is not run. Fence it, unindented, as python or sh.")
    if real != text:
        page.write_text(real, "utf-8")
    return names


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("pages", nargs="+", type=lambda name: Path(name).resolve())
    parser.add_argument("--update", action="store_true", help="rewrite the outputs that differ")
    arguments = parser.parse_args()
    for page in arguments.pages:
        scratch = tempfile.TemporaryDirectory(ignore_cleanup_errors=True)
        with scratch as folder, contextlib.chdir(folder):
            run_page(page, arguments.update)
        print(f"ok {page}")


if __name__ == "__main__":
    main()
