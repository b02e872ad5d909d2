"""Finds the paths of files and folders in free text. A ROS topic looks like one, and is none."""

import re
from collections.abc import Iterator

Span = tuple[int, int]

SYSTEM_FOLDERS = (
    "home|Users|root|mnt|media|Volumes|srv|data|nfs|nas|net|afs|scratch|tmp|var|opt|usr|etc|run|"
    "work|workspace|storage|share|shares|export|gpfs|lustre|private|projects"
)
TOPIC_WORDS = re.compile(
    r"/(?:anafi|bebop|mavros|vicon|vrpn\w*|fmu|"
    r"mocap\w*|optitrack|qualisys|natnet\w*|crazyflie|cf\d+)/"
    r"|/(?:pose\w*|odom\w*|cmd_\w+|imu\w*|twist|tf|attitude\w*|transform|states?|image_raw)$"
)
# A slash or a colon in front is that of a URI, such as models:/bebop/1.
START = re.compile(
    rf"(?<![\w./])/(?:{SYSTEM_FOLDERS})(?![\w-])"
    r"|(?<![\w./:)\]²%°])/(?=[^\W\d][\w.-]{0,100}/[\w.])"
    r"|(?<![\w./])(?:~\w{0,32}(?<!~\d)|\.\.?|\$\w{1,32}|\$\{\w{1,32}\}|%\w{1,32}%)[\\/](?=[\w.])"
    r"|(?<!\w)[A-Za-z]:[\\/]|\\\\(?=\w)|\bfile://"
    r"|(?<![\w./:-])(?=(?:[\w.-]{1,100}[\\/]){2,20}[\w.-]{1,100}\.[a-z]\w{1,6}\b)"
)
WORD = re.compile(r"[^\s\"<>|]+")
NEXT_WORD = re.compile(r" ([^\s\"<>|]+)")
CLOSERS = ".,;:!?)]'`"
FILE_SUFFIX = re.compile(r"\w\.[a-z]\w{1,6}$", re.IGNORECASE)
HAS_FOLDER = re.compile(r"[^\\/][\\/]")
# These have a slash, and are prose.
UNIT_OR_PAIR = re.compile(
    r"\(?[\d.]*(?:[a-z°%]{0,3}/(?:s|h|min|m|kg|hz)[²³^\d]*|and/or|w/o?|n/a|x/y|on/off|roll/pitch|"
    r"pitch/roll|\d/[\d/.]+)|\w+://.*",
    re.IGNORECASE,
)
# A name with spaces seldom has these, and a sentence that goes on soon does.
SENTENCE_WORD = re.compile("at|by|from|is|then|was|were|with|see|but|after|before|when|while|I")
ANOTHER_PATH = re.compile(r"[('`]?(?:[/~$%\\]|\.\.?/|[A-Za-z]:[\\/])")
MAX_WORDS_IN_A_NAME = 5
QUOTES = "\"'`"


def _rest_of_name(text: str, end: int) -> int:
    """Return where a name with spaces ends, or `end` if the words after it are prose."""
    position, capitals_end = end, end
    for _ in range(MAX_WORDS_IN_A_NAME):
        if not (match := NEXT_WORD.match(text, position)):
            break
        word = match[1].rstrip(CLOSERS)
        is_prose = UNIT_OR_PAIR.fullmatch(word) or SENTENCE_WORD.fullmatch(word)
        if is_prose or ANOTHER_PATH.match(word):
            break
        if HAS_FOLDER.search(word) or FILE_SUFFIX.search(word):
            return match.end()
        if capitals_end == position and word[:1].isupper():
            capitals_end = match.end()
        if match[1][-1] in ".,;:!?":
            break
        position = match.end()
    return capitals_end


def _end(text: str, start: int) -> int:
    if start and (quote := text[start - 1]) in QUOTES:
        closing = text.find(quote, start)
        if closing > start and "\n" not in text[start:closing]:
            return closing
    first = WORD.match(text, start)
    end = first.end() if first else start
    while text[end - 1] not in ".,;:!?" and not FILE_SUFFIX.search(text, max(start, end - 9), end):
        if (further := _rest_of_name(text, end)) == end:
            break
        end = further
    return start + len(text[start:end].rstrip(CLOSERS))


def _is_topic(word: str) -> bool:
    is_on_disk = re.match(rf"/(?:{SYSTEM_FOLDERS})\b", word) or FILE_SUFFIX.search(word)
    return word.startswith("/") and not is_on_disk and bool(TOPIC_WORDS.search(word))


def find_paths(text: str, topics: frozenset[str]) -> Iterator[Span]:
    """Yield each path, with any spaces in it. The log's own `topics` are known to be none."""
    position = 0
    while (match := START.search(text, position)) and (first := WORD.match(text, match.start())):
        word, position = first[0].rstrip(CLOSERS), first.end()
        if word not in topics and not _is_topic(word):
            end = _end(text, match.start())
            position = max(position, end)
            yield match.start(), end
