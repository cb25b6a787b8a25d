"""What a backend may do that the gateway must allow for. For each, true is the cautious answer."""

from enum import StrEnum
from typing import Self


class Trait(StrEnum):
    """Its value is its key under a mount's `facts`."""

    meaning: str

    def __new__(cls, key: str, meaning: str = "") -> Self:
        member = str.__new__(cls, key)
        member._value_ = key
        member.meaning = meaning
        return member

    # How it finds the file for a name.
    CUTS_PARAMETERS = "cuts_parameters", "It cuts a name at a semicolon."
    CUTS_QUERIES = "cuts_queries", "It cuts a path at an encoded ? or #."
    DECODES_TWICE = "decodes_twice", "It undoes percent-encoding more than once."
    TRIMS_SPACES = "trims_spaces", "It ignores white space around a name."
    TRIMS_DOTS = "trims_dots", "It ignores a name's final dots."
    HAS_STREAMS = "has_streams", "It treats what follows a colon as a stream of the file."
    SPLITS_BACKSLASHES = "splits_backslashes", "It treats a backslash as a slash."
    DROPS_BACKSLASHES = "drops_backslashes", "It ignores a backslash."
    MERGES_LOOKALIKES = "merges_lookalikes", "It ignores full width and invisible characters."
    EXPANDS_WILDCARDS = "expands_wildcards", "It treats * ? < > or a quote as a wildcard."
    FOLDS_CASE = "folds_case", "It ignores letter case."
    EXTRA_PATH = "extra_path", "It serves /file for /file/anything."
    ADDS_SUFFIXES = "adds_suffixes", "It serves a file under its name without the extension."
    WINDOWS_NAMES = "windows_names", "It has Windows' short names and devices."
    MAPS_PICTURES = "maps_pictures", "It treats symbols such as U+2401 as control characters."
    GUESSES_CHARSET = "guesses_charset", "It reads a name that is not UTF-8 as another name."

    # How it names what is written.
    TRIMS_NEW_NAMES = "trims_new_names", "It removes white space around the name of a new file."
    ALTERS_NEW_NAMES = "alters_new_names", "It changes a new name that Windows would not take."
    CUTS_DESTINATION = "cuts_destination", "It cuts a Destination at an encoded ? or ;."

    # How it answers.
    HIDES_DOTFILES = "hides_dotfiles", "PROPFIND leaves out names that start with a dot."
    HIDES_NAMES = "hides_names", "PROPFIND leaves out some other names, such as #recycle."
    COMPUTES_PROPERTIES = "computes_properties", "A folder's properties may reveal what is in it."
    MISSING_AS_207 = "missing_as_207", "PROPFIND of a missing path is answered 207."
    GETS_ANYTHING = "gets_anything", "It answers other methods as if they were GET."

    # How it writes.
    WRITES_IN_PLACE = "writes_in_place", "An interrupted upload leaves a partial file."
    MERGES = "merges", "COPY and MOVE onto a folder write into it."
    REPEATS_MKCOL = "repeats_mkcol", "MKCOL reports success for a folder that exists."
    IGNORES_CONDITIONS = "ignores_conditions", "PUT ignores If-Match or If-None-Match."
    IGNORES_LOCKS = "ignores_locks", "PUT ignores a lock."

    # What it lacks of WebDAV, and the gateway therefore supplies.
    PARTIAL_LOCKS = "partial_locks", "Its locks fall short of RFC 4918."
    DROPS_PROPERTIES = "drops_properties", "It keeps no dead properties."
    SPARSE_PROPFIND = "sparse_propfind", "PROPFIND lacks ETags, statuses or valid hrefs."
    OMITS_ETAGS = "omits_etags", "It serves files without an ETag."
    COARSE_ETAGS = "coarse_etags", "Two writes in one second can leave the same ETag."
    MAKES_PARENTS = "makes_parents", "PUT or MKCOL makes the folders that its path lacks."
    LOOSE_COPIES = "loose_copies", "COPY or MOVE gets Depth, Overwrite or its status wrong."
    IGNORES_RANGES = "ignores_ranges", "PUT does not apply Content-Range."


# A proxy in front can add any of these, so knowing the server itself does not rule them out.
OF_THE_URL = frozenset(
    {Trait.CUTS_PARAMETERS, Trait.CUTS_QUERIES, Trait.DECODES_TWICE, Trait.TRIMS_SPACES}
    | {Trait.TRIMS_DOTS, Trait.HAS_STREAMS, Trait.SPLITS_BACKSLASHES, Trait.MERGES_LOOKALIKES}
    | {Trait.DROPS_BACKSLASHES, Trait.EXPANDS_WILDCARDS, Trait.FOLDS_CASE}
)
# What the setting `names: posix` rules out.
OF_WINDOWS = frozenset(
    {Trait.WINDOWS_NAMES, Trait.TRIMS_DOTS, Trait.HAS_STREAMS, Trait.SPLITS_BACKSLASHES}
    | {Trait.EXPANDS_WILDCARDS, Trait.ALTERS_NEW_NAMES}
)
