#!/usr/bin/env python3
"""Writes down the C interface of an installed release, for tests/release/abi.rs.

    tests/release/abi/record.py PREFIX tests/release/abi/VERSION

Each library gets a list of its symbols, and each header a C file of the assertions in facts.h.
"""

import re
import subprocess
import sys
import tempfile
from collections.abc import Iterator
from pathlib import Path

HEADERS = ["shm_alloc.h", "mm.h", "mmalloc.h", "shmem.h", "vmalloc.h"]
GROWING = ["struct shm_options", "struct shm_heap_stats", "struct shm_recovery", "struct shm_map_stats"]
PROBE = r"""
#include <stddef.h>
#include <stdio.h>
#define TYPE_NAME(x) \
    _Generic((x), int: "int", unsigned: "unsigned", long: "long", unsigned long: "unsigned long")
"""


def run(*command: str | Path) -> str:
    return subprocess.run(command, check=True, stdout=subprocess.PIPE, text=True).stdout


def groups(pattern: str, text: str) -> tuple[str, ...]:
    """The groups of the first match, which must exist."""
    found = re.search(pattern, text, re.DOTALL)
    if not found:
        sys.exit(f"cannot understand {text!r}")
    return found.groups()


def symbols(library: Path) -> Iterator[str]:
    """The soname, then each symbol with its kind. Programs hold a copy of a variable, so its size counts."""
    yield "soname " + groups(r"soname: \[(.*?)\]", run("readelf", "-d", library))[0]
    for line in run("nm", "-D", "--defined-only", "--format=posix", library).splitlines():
        name, kind, _, size = line.split()
        yield f"function {name}" if kind == "T" else f"variable {name} {int(size, 16)}"


def declarators(declaration: str) -> Iterator[tuple[str, str]]:
    """The names and types in, for example, `const char *a, b[2]`."""
    base, rest = groups(r"\A\s*(.*?)\s*(\**\b\w+(?:\[\d+\])?(?:,.*)?)\Z", declaration)
    for stars, name, length in re.findall(r"(\**)(\w+)(\[\d+\])?", rest):
        yield name, f"{base} {stars}".strip() + length


def own_text(source: Path, include: Path) -> Iterator[str]:
    """The preprocessed text of the header itself, with its definitions."""
    inside = False
    for line in run("gcc", "-E", "-dD", "-I", include, source).splitlines():
        if line.startswith("# "):
            inside = str(include) in line
        elif inside:
            yield line


def facts(header: str, include: Path, scratch: Path) -> Iterator[str]:
    source, prototypes = scratch / "probe.c", scratch / "prototypes"
    source.write_text(f"#include <{header}>\n")
    lines = list(own_text(source, include))
    code = "\n".join(line for line in lines if not line.startswith("#"))
    yield f'#include <{header}>\n\n#include "../facts.h"\n'

    run("gcc", "-fsyntax-only", "-aux-info", prototypes, "-I", include, source)
    for line in prototypes.read_text().splitlines():
        if str(include) in line:
            result, name, parameters = groups(r"\*/ (?:extern|static) (.*?)(\w+) (\(.*?\));", line)
            # GCC lists a noreturn function as volatile.
            yield f"DECLARED({name}, {result.removeprefix('volatile ')}{parameters});"
    for declaration in re.findall(r"^(?:extern|typedef) ([^(){;]*);", code, re.MULTILINE):
        yield from (f"DECLARED({name}, {type});" for name, type in declarators(declaration))
    for result, name, parameters in re.findall(r"^typedef (.*?)\(\*(\w+)\)(.*);", code, re.MULTILINE):
        yield f"DECLARED({name}, {result}(*){parameters});"

    # Values and positions come from a program that prints them.
    prints: list[str] = []
    constants: list[str] = []
    for name, value in re.findall(r"^#define ([A-Z_]\w*) (.+)", "\n".join(lines), re.MULTILINE):
        if value.startswith('"'):
            yield f"STRING({name}, {value});"
        elif not name.endswith("_H") and not re.search(r"^void$|_STRING$|_t\)", value):
            constants.append(name)
    for kind, tag, body, alias in re.findall(r"\b(struct|enum) (\w*) ?\{(.*?)\} ?(\w*);", code, re.DOTALL):
        record = alias or (tag and f"{kind} {tag}")
        if record:
            form = "GROWING_LAYOUT" if record in GROWING else "LAYOUT"
            prints.append(f'"{form}({record}, %zu, %zu);\\n", sizeof({record}), _Alignof({record})')
        if kind == "enum":
            constants += re.findall(r"(\w+) =", body)
            continue
        for name, type in (field for member in body.split(";")[:-1] for field in declarators(member)):
            prints.append(f'"FIELD({record}, {name}, %zu, {type});\\n", offsetof({record}, {name})')
    prints += (f'"CONSTANT({name}, %s, %ld);\\n", TYPE_NAME({name}), (long){name}' for name in constants)
    calls = "".join(f"printf({arguments});\n" for arguments in prints)
    source.write_text(f"#include <{header}>\n{PROBE}\nint main(void) {{\n{calls}}}\n")
    run("gcc", "-I", include, source, "-o", scratch / "probe")
    yield from run(scratch / "probe").splitlines()

    for name in re.findall(r"^#define ([A-Za-z]\w*)(?<!_)\(", "\n".join(lines), re.MULTILINE):
        yield f'#ifndef {name}\n#error "{name} was a macro"\n#endif'


def main() -> None:
    if len(sys.argv) != 3:
        sys.exit(__doc__)
    prefix, output = (Path(argument).resolve() for argument in sys.argv[1:])
    output.mkdir()
    for library in (prefix / "lib").glob("lib*.so"):
        (output / f"{library.stem}.symbols").write_text("\n".join(symbols(library)) + "\n")
    with tempfile.TemporaryDirectory() as scratch:
        for header in HEADERS:
            text = "\n".join(facts(header, prefix / "include", Path(scratch)))
            (output / header).with_suffix(".c").write_text(text + "\n")


main()
