"""Changes that keep an input's structure, where changing bytes would mostly only break it."""

import re
from random import Random

_TOKEN = re.compile(rb"<[^<>]*>|\[[^\[\]]*\]|%..|[^<\[%/\"]+|.", re.DOTALL)


def mutate(data: bytes, words: list[str], chance: Random) -> bytes:
    """Drop, copy or repeat a run of tokens, or put in a word."""
    tokens = _TOKEN.findall(data)
    start, place = (chance.randint(0, len(tokens)) for _ in range(2))
    end = start + chance.choice([1, 1, 2, 3, chance.randint(1, 60)])
    match chance.choice(["drop", "copy", "repeat", "word", "word"]):
        case "drop":
            del tokens[start:end]
        case "copy":
            tokens[place:place] = tokens[start:end]
        case "repeat":  # a pattern that backtracks then runs into the time limit
            tokens[start:end] *= 40
        case "word":
            tokens[start : start + chance.randint(0, 1)] = [chance.choice(words).encode()]
    return b"".join(tokens)
