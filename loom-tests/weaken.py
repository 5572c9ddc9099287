#!/usr/bin/env python3
"""Weakens each fence and atomic ordering in turn, and lists those that no loom model notices.

The models are built once. Each runs once to record the weakenings that its races give occasion for.
Then each weakening is tried on the models that recorded it, until one fails: those of its own
subject first, and the cheapest first.
src/weakening.rs is the other half.

A weakening that survives, and an ordering that no model reaches, needs a reason in survivors.toml.
The exit status is 1 if one has none, or if a reason is left with nothing to explain.
"""

import argparse
import json
import os
import re
import shutil
import signal
import subprocess
import sys
import tempfile
import time
import tomllib
from bisect import insort
from collections import Counter, defaultdict
from collections.abc import Iterator
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass
from enum import Enum
from fnmatch import fnmatchcase
from itertools import accumulate
from pathlib import Path
from typing import NamedTuple

ROOT = Path(__file__).resolve().parent.parent
REASONS = ROOT / "loom-tests/survivors.toml"

# The rig replaces this file, so its fences are the stand-ins' subject and not sites.
SEAM = "src/sync.rs"
# In place of a weakening, for a site that no race reaches.
UNREACHED = "unreached"

OPERATION = re.compile(
    r"(?:(?<=\.)(?:load|store|swap|compare_exchange(?:_weak)?|fetch_\w+|heavy_fence)"
    r"|(?<![.\w])(?<!fn )(?:light_|compiler_)?fence)(?=\()"
)
STRONG_ORDERING = re.compile(r"\b(?:Acquire|Release|AcqRel|SeqCst)\b")
FUNCTION = re.compile(r"\bfn (\w+)")
COMMENT_OR_STRING = re.compile(r'//.*|"(?:\\.|[^"\\\n])*"')


@dataclass(frozen=True)
class Site:
    """A call of an atomic operation or a fence."""

    file: str
    # As rustc gives it: file:line:column.
    place: str
    # A name that outlives edits elsewhere: `pop/load`, or `pop/load#2` for the function's second load.
    name: str
    # Whether the source shows anything to weaken.
    is_strong: bool


class Candidate(NamedTuple):
    """A model that reaches a site. They sort in the order in which to try them."""

    # False if the model's file is named after the site's file or folder, which makes it the better bet.
    is_foreign: bool
    executions: int
    model: str


class Verdict(Enum):
    PASSED = "passed"
    FAILED = "failed"
    # Out of time, or stopped by one of loom's own limits. It has found nothing.
    UNFINISHED = "unfinished"


@dataclass(frozen=True)
class Run:
    verdict: Verdict
    output: str
    seconds: float

    def cause(self) -> str:
        """The first line of the last panic's message."""
        messages: list[str] = re.findall(r"panicked at .*\n\s*(.*)", self.output)
        return messages[-1][:80] if messages else "no message"


@dataclass(frozen=True)
class Reason:
    """One pattern of survivors.toml."""

    file: str
    pattern: str

    def covers(self, site: Site, weakening: str) -> bool:
        return self.file == site.file and fnmatchcase(f"{site.name}: {weakening}", self.pattern)


def arguments_at(code: str, start: int) -> str:
    """The text between the parenthesis at `start` and its partner, without what other brackets hold."""
    depth, text = 0, ""
    for character in code[start:]:
        depth += (character in "({[") - (character in ")}]")
        if depth == 0:
            break
        text += character if depth == 1 else " "
    return text


def sites_in(file: str) -> Iterator[Site]:
    code = COMMENT_OR_STRING.sub(lambda found: " " * len(found[0]), (ROOT / file).read_text())
    seen: Counter[str] = Counter()
    for call in OPERATION.finditer(code):
        before = code[: call.start()]
        functions = FUNCTION.findall(before)
        name = f"{functions[-1] if functions else ''}/{call[0]}"
        seen[name] += 1
        line, column = before.count("\n") + 1, call.start() - before.rfind("\n")
        # A free fence is placed at the start of its path, and a method at its name.
        path = re.search(r"(?:\w+::)*\Z", before[-80:])
        yield Site(
            file=file,
            place=f"{file}:{line}:{column - (len(path[0]) if path else 0)}",
            name=name if seen[name] == 1 else f"{name}#{seen[name]}",
            is_strong=call[0].endswith("fence")
            or bool(STRONG_ORDERING.search(arguments_at(code, call.end()))),
        )


def is_under(file: str, paths: list[str]) -> bool:
    return any(Path(file).is_relative_to(path) for path in paths)


def find_sites(paths: list[str]) -> list[Site]:
    files = sorted(str(file.relative_to(ROOT)) for file in ROOT.glob("src/**/*.rs"))
    return [site for file in files if is_under(file, paths) and file != SEAM for site in sites_in(file)]


def load_reasons(paths: list[str]) -> list[Reason]:
    reasons: list[Reason] = []
    for entry in tomllib.loads(REASONS.read_text()).get("survivor", []):
        if not entry.get("why", "").strip():
            sys.exit(f"{REASONS.name}: {entry} does not say why")
        if is_under(entry["file"], paths):
            reasons += (Reason(entry["file"], pattern) for pattern in entry["sites"])
    return reasons


class Models:
    """The test binary."""

    def __init__(self, seconds: int) -> None:
        build = ["cargo", "test", "-p", "loom-tests", "--no-run", "--message-format=json-render-diagnostics"]
        messages = subprocess.run(build, cwd=ROOT, stdout=subprocess.PIPE, text=True, check=True).stdout
        artifacts = (json.loads(line) for line in messages.splitlines())
        built: str = next(found["executable"] for found in artifacts if found.get("executable"))
        # A copy, so that work on the sources can go on during a survey.
        self.folder = tempfile.TemporaryDirectory()
        self.binary = str(shutil.copy(built, self.folder.name))
        self.seconds = seconds

    def names(self, filters: list[str]) -> list[str]:
        # The tests that end in `_is_noticed` only run other models under a weakening.
        command = [self.binary, "--list", "--skip", "_is_noticed", *filters]
        listing = subprocess.run(command, stdout=subprocess.PIPE, text=True, check=True).stdout
        return re.findall(r"^(\S+): test$", listing, re.MULTILINE)

    def run(self, model: str, **variables: str) -> Run:
        # Processor time, so that a busy machine gives the same verdicts.
        limits = ["prlimit", f"--cpu={self.seconds}:{self.seconds + 1}", "--core=0"]
        start = time.monotonic()
        done = subprocess.run(
            [*limits, self.binary, model, "--exact", "--nocapture", "--include-ignored"],
            env=os.environ | {"LOOM_TEST_IS_ALONE": "1", "RUST_BACKTRACE": "0"} | variables,
            stdout=subprocess.PIPE,
            stderr=subprocess.STDOUT,
            text=True,
            check=False,
        )
        # Loom can read a stale value for ever, and can trip over its own record of stores.
        gave_up = re.search(r"exceeded maximum number of branches|left != right.*\n.*VersionVec", done.stdout)
        if done.returncode == 0:
            verdict = Verdict.PASSED
        elif gave_up or done.returncode in (-signal.SIGXCPU, -signal.SIGKILL):
            verdict = Verdict.UNFINISHED
        else:
            verdict = Verdict.FAILED
        return Run(verdict, done.stdout, time.monotonic() - start)


def record(models: Models, filters: list[str]) -> dict[str, dict[str, list[Candidate]]]:
    """For each place and each of its weakenings, the models that reach it."""
    reached: dict[str, dict[str, list[Candidate]]] = defaultdict(lambda: defaultdict(list))
    names = models.names(filters)
    with ThreadPoolExecutor(os.cpu_count()) as pool:
        runs = list(pool.map(lambda model: models.run(model, LOOM_LIST_SITES="1"), names))
    for model, run in zip(names, runs, strict=True):
        print(f"{run.seconds:6.1f} s  {model} {run.verdict.value}", file=sys.stderr)
        if run.verdict is Verdict.FAILED:
            sys.exit(f"{run.output}\n{model} fails with nothing weakened")
        # Unlike its time, this cost is the same on every machine.
        executions = sum(map(int, re.findall(r"(\d+) executions", run.output)))
        cost = executions if run.verdict is Verdict.PASSED else sys.maxsize
        topic = model.split("::")[0].removesuffix("s")
        for place, weakening in set(re.findall(r"^site (\S+) (.+)$", run.output, re.MULTILINE)):
            insort(reached[place][weakening], Candidate(topic not in place, cost, model))
    return reached


def within(candidates: list[Candidate], executions: int | None) -> list[Candidate]:
    """The first models, as many as take no more than `executions` together."""
    totals = accumulate(candidate.executions for candidate in candidates)
    pairs = zip(candidates, totals, strict=True)
    return [candidate for candidate, total in pairs if executions is None or total <= executions]


def try_weakening(
    models: Models, candidates: list[Candidate], site: Site, weakening: str
) -> tuple[bool, str]:
    """Whether a model notices, and the details."""
    unfinished = 0
    for model in (candidate.model for candidate in candidates):
        run = models.run(model, LOOM_WEAKEN=f"{site.place} {weakening}")
        if run.verdict is Verdict.FAILED:
            return True, f"{model}: {run.cause()}"
        unfinished += run.verdict is Verdict.UNFINISHED
    return False, f"{len(candidates) - unfinished} models passed, {unfinished} did not finish"


def parse_options() -> argparse.Namespace:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("paths", nargs="*", default=["src"], help="files or folders under src (default: all)")
    parser.add_argument(
        "--models",
        nargs="+",
        default=[],
        metavar="TEXT",
        help="use only models whose names contain one of these",
    )
    parser.add_argument(
        "--seconds", type=int, default=60, help="processor time for one run of one model (default: 60)"
    )
    parser.add_argument(
        "--executions",
        type=int,
        metavar="N",
        help="try a weakening only on the first models, up to N executions in all (default: every model)",
    )
    parser.add_argument(
        "--recheck",
        type=int,
        default=1000,
        metavar="N",
        help="the same for a weakening that has a reason (default: 1000)",
    )
    return parser.parse_args()


def main() -> int:
    options = parse_options()
    if not all(is_under(path, ["src"]) and (ROOT / path).exists() for path in options.paths):
        sys.exit("each path must exist and start with src, as seen from the root of the repository")
    sites, reasons = find_sites(options.paths), load_reasons(options.paths)
    models = Models(options.seconds)
    reached = record(models, options.models)
    places = {site.place for site in sites}
    if unknown := [
        place for place in reached if is_under(place.split(":")[0], options.paths) and place not in places
    ]:
        sys.exit(f"the models reach sites that this script does not find in the source: {unknown}")

    sites = [site for site in sites if site.is_strong or site.place in reached]
    counts: Counter[str] = Counter()
    used: set[Reason] = set()

    def judge(trial: tuple[Site, str, list[Candidate]]) -> tuple[set[Reason], bool, str]:
        site, weakening, candidates = trial
        covering = {reason for reason in reasons if reason.covers(site, weakening)}
        chosen = within(candidates, options.recheck if covering else options.executions)
        return covering, *try_weakening(models, chosen, site, weakening)

    trials = [
        (site, weakening, candidates)
        for site in sites
        for weakening, candidates in sorted(reached.get(site.place, {UNREACHED: []}).items())
    ]
    with ThreadPoolExecutor(os.cpu_count()) as pool:
        for (site, weakening, _), (covering, noticed, details) in zip(
            trials, pool.map(judge, trials), strict=True
        ):
            if not noticed:
                used |= covering
            fate = "noticed" if noticed else "explained" if covering else "UNEXPLAINED"
            counts[fate] += 1
            print(f"{fate:11}  {site.place}  {site.name}: {weakening}  ({details})", flush=True)

    stale = [reason for reason in reasons if reason not in used]
    for reason in stale:
        print(f"{'STALE':11}  {reason.file}  {reason.pattern}  (explains nothing)")
    unreached = sum(site.place not in reached for site in sites)
    print(
        f"{len(sites)} sites, of which {unreached} unreached: {counts['noticed']} weakenings noticed, "
        f"{counts['explained']} explained, {counts['UNEXPLAINED']} unexplained; {len(stale)} stale reasons"
    )
    return 1 if counts["UNEXPLAINED"] or stale else 0


if __name__ == "__main__":
    sys.exit(main())
