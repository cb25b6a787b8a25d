"""The `davgate` process. A program that calls `gateway.cli.main` keeps its own collector."""

import atexit
import gc

# Nearly all that a command allocates at first is imported code, which stays. Searching it for
# garbage while it loads, and again on the way out, takes a quarter of a short command's time.
_YOUNG_OBJECTS = 100_000


def run() -> None:
    gc.set_threshold(_YOUNG_OBJECTS)
    atexit.register(gc.freeze)
    from gateway.cli import main

    main(prog_name="davgate")


if __name__ == "__main__":
    run()
