"""Fuzz one parser: `python -m tests.fuzz TARGET FOLDER [libFuzzer's options]`.

FOLDER keeps the inputs from one run to the next, and any that breaks an invariant.
"""

import os
import sys
from pathlib import Path
from random import Random

import atheris

from tests.fuzz.mutations import mutate

with atheris.instrument_imports(include=["gateway"]):
    from tests.fuzz.targets import TARGETS


def main() -> None:
    if len(sys.argv) < 3 or sys.argv[1] not in TARGETS:
        sys.exit(f"{__doc__}\nTargets: {', '.join(TARGETS)}")
    target, folder = TARGETS[sys.argv[1]], Path(sys.argv[2])
    corpus = folder / "corpus"
    corpus.mkdir(parents=True, exist_ok=True)
    for number, seed in enumerate(target.seeds):
        (corpus / f"seed-{number}").write_bytes(os.fsencode(seed))
    escaped = ("".join(f"\\x{byte:02x}" for byte in word.encode()) for word in target.words)
    (folder / "words").write_text("".join(f'"{word}"\n' for word in escaped))
    bounds = ["-max_total_time=60", "-timeout=10", "-rss_limit_mb=1024"]  # later options win
    files = [f"-dict={folder / 'words'}", f"-artifact_prefix={folder}/", str(corpus)]

    def mutator(data, most, seed):
        chance = Random(seed)
        if chance.random() < 0.5:
            return atheris.Mutate(data, most)
        return mutate(data, target.words, chance)[:most]

    options = [sys.argv[0], *bounds, *files, *sys.argv[3:]]
    atheris.Setup(options, target.check, custom_mutator=mutator)
    atheris.Fuzz()


main()
