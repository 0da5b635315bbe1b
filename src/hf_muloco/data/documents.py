"""Find the document in a row: text, token ids or a conversation. Errors name what is wrong with a source."""

import json
from collections.abc import Iterable, Mapping, Sequence
from typing import Any

import numpy as np
from huggingface_hub import is_offline_mode
from numpy.typing import NDArray

from hf_muloco.modeling.loss import IGNORE_INDEX
from hf_muloco.network import causes, describe_failure, http_status, is_transient

LOG_IN = "run `hf auth login` or set HF_TOKEN on every machine"


class DataError(ValueError):
    """A dataset, file or tokenizer cannot be used as given."""


class MissingColumnError(DataError):
    """A file lacks the column that documents are read from."""


def hub_error(error: Exception, kind: str, repo: str) -> DataError:
    """Say why the `kind` (dataset, tokenizer or model) called `repo` could not be loaded, and what to do."""
    names = {type(cause).__name__ for cause in causes(error)}
    if isinstance(error, DataError):
        return error
    if "GatedRepoError" in names or "is a gated dataset" in str(error):
        page = f"https://huggingface.co/{'datasets/' if kind == 'dataset' else ''}{repo}"
        return DataError(f"The {kind} {repo!r} is gated. Ask for access at {page}, then {LOG_IN}.")
    if "RevisionNotFoundError" in names:
        return DataError(f"The {kind} {repo!r} has no such revision. Name one of its branches, tags or commits.")
    if names & {"RepositoryNotFoundError", "HFValidationError"}:
        return DataError(
            f"There is no {kind} {repo!r} on disk or on the Hub. Check the spelling. If it is private, {LOG_IN}."
        )
    if http_status(error) == 401:
        return DataError(f"The Hub refused the token for the {kind} {repo!r}. To give it a valid one, {LOG_IN}.")
    if is_offline_mode() and names & {"LocalEntryNotFoundError", "OfflineModeIsEnabled"}:
        return DataError(f"Offline mode is on, and the {kind} {repo!r} is not in the cache. Unset HF_HUB_OFFLINE.")
    advice = " The Hub may be down or busy: try again later." if is_transient(error) else ""
    return DataError(f"Could not load the {kind} {repo!r}: {describe_failure(error).rstrip('.')}.{advice}")


# Find the document in a row: text in a column or a nested field, or token ids.

TEXT, TOKEN_IDS, MASK, LABELS = "text", "input_ids", "attention_mask", "labels"
CHAT_COLUMNS = {"messages", "conversations", "conversation", "completion", "chosen"}
CHAT_ADVICE = "this is chat data, which needs a chat template. Set `chats: true`, or see examples/chat_lora.py."


class BadDocument(Exception):
    """Why one document cannot be read. Its shard adds where it is."""


class MissingColumn(BadDocument):
    """The row or the table lacks the column that documents are read from."""


class Tokens(bytes):
    """A document that comes as token ids. It is their bytes as int32, and so about as long as its text would be."""

    @property
    def ids(self) -> NDArray[np.int32]:
        return np.frombuffer(self, "<i4")

    def encode(self) -> bytes:
        return self


Document = str | Tokens


def find_column(wanted: str, present: Iterable[str]) -> str | None:
    """`wanted`, or the one column that differs from it in letter case or spaces around it alone."""
    names = list(present)
    alike = [name for name in names if name.strip().casefold() == wanted.casefold()]
    return wanted if wanted in names else alike[0] if len(alike) == 1 else None


def columns_to_read(column: str, present: Iterable[str]) -> list[str]:
    """The top-level columns that the document in `column` comes from. The first holds it."""
    names = list(present)
    found = find_column(column, names) or find_column(column.split(".")[0], names)
    if found is None and column == TEXT and TOKEN_IDS in names:
        found = TOKEN_IDS
    if found is None:
        raise MissingColumn(missing_column(column, names))
    return [found, *(name for name in (MASK, LABELS) if name in names and found == TOKEN_IDS)]


def missing_column(column: str, present: Iterable[str], suggests_chats: bool = True) -> str:
    names = list(present)
    message = f"there is no column {column!r}. Set text_column to one of those present: {', '.join(map(repr, names))}."
    return f"{message} It looks as if {CHAT_ADVICE}" if suggests_chats and CHAT_COLUMNS.intersection(names) else message


def value_in(record: Mapping[str, Any], column: str) -> Any:
    """What `record` has in `column`, which may be a path such as `meta.text`. A list of ids becomes `Tokens`."""
    name = column if column in record else columns_to_read(column, record)[0]
    value, path = record[name], column.partition(".")[2]
    if path and name.strip().casefold() != column.casefold() and value is not None:
        if not isinstance(value, dict):
            raise BadDocument(f"column {name!r} holds {type(value).__name__}, which has no field {path!r}.")
        return value_in(value, path)
    if isinstance(value, list | np.ndarray):
        return _tokens(value, record if name == TOKEN_IDS else {}, name)
    if isinstance(value, dict):
        fields = " or ".join(repr(f"{name}.{field}") for field in list(value)[:8])
        raise BadDocument(f"column {name!r} holds fields, not text. Set text_column to {fields}.")
    return value


def _tokens(values: Sequence[object] | np.ndarray, record: Mapping[str, Any], column: str) -> Tokens:
    if len(values) and isinstance(values[0], dict) and {"role", "from"} & set(values[0]):
        raise BadDocument(f"column {column!r} holds a list of turns: {CHAT_ADVICE}")
    try:
        ids = np.asarray(values)
    except ValueError:
        ids = np.empty((1, 1))
    if len(ids) and (ids.ndim != 1 or ids.dtype.kind not in "iu" or ids.min() < 0 or ids.max() >= 2**31):
        raise BadDocument(f"column {column!r} holds a list that is neither text nor token ids.")
    mask, labels = (np.asarray(record.get(name, ())) for name in (MASK, LABELS))
    real = mask != 0 if mask.shape == ids.shape else np.ones(len(ids), bool)
    if labels.shape == ids.shape and (labels[real][1:] == IGNORE_INDEX).any():
        raise BadDocument(
            "its labels leave tokens out of the loss, and a packed stream trains on all. Drop that column, or give "
            "MuLoCoTrainer the dataset itself, as examples/chat_lora.py does."
        )
    return Tokens(ids[real].astype("<i4").tobytes())


# Find the conversation in a row of OpenAI's, ShareGPT's, Alpaca's or TRL's form. As a document, it is the JSON of its
# `messages` in the form that chat templates take, with any `tools` and `chat_template_kwargs`. A turn with a `weight`
# of 0 is context, and is not learnt.

USUAL_COLUMNS = ("messages", "conversations", "conversation")
INSTRUCTION, PROMPT = "instruction", "prompt"
#: For the forms that have a question and its answer in two columns: the columns that belong to each.
PAIRS = {
    INSTRUCTION: ("input", "context", "output", "response", "history"),
    PROMPT: ("completion", "response", "label"),
}
#: These belong to a chat of any form.
SHARED_COLUMNS = ("system", "tools", "functions", "chat_template_kwargs")
# ShareGPT's names for a turn's fields, and other forms' names for the speakers.
FIELDS = {"from": "role", "value": "content"}
ROLES = {
    **dict.fromkeys(("gpt", "function_call"), "assistant"),
    **dict.fromkeys(("observation", "function", "function_response", "tool_response"), "tool"),
    "human": "user",
    "developer": "system",
}
FORM = 'A chat is a list of turns such as {"role": "user", "content": "Hello"}.'
Turn = dict[str, Any]


def find_chat_column(column: str, present: list[str]) -> str | None:
    """`column`, or by default one with a usual name."""
    wanted = (*USUAL_COLUMNS, *PAIRS) if column == TEXT else (column,)
    return next(filter(None, (find_column(name, present) for name in wanted)), None)


def missing_chat_column(column: str, present: list[str]) -> str:
    problem = missing_column(USUAL_COLUMNS[0] if column == TEXT else column, present, suggests_chats=False)
    return f"{problem} Or give each row an instruction and an output, or a prompt and a completion."


def chat_columns(column: str, present: Iterable[str]) -> list[str]:
    """The columns to read. The first holds the turns, or the question."""
    names = list(present)
    if (found := find_chat_column(column, names)) is None:
        raise MissingColumn(missing_chat_column(column, names))
    others = (find_column(name, names) for name in (*PAIRS.get(_plain(found), ()), *SHARED_COLUMNS))
    columns = [found, *(name for name in others if name and name != found)]
    if _plain(found) in PAIRS and {"output", "response", "completion"}.isdisjoint(map(_plain, columns)):
        raise BadDocument(f"{found!r} has no output, response or completion beside it, only {', '.join(names)}.")
    return columns


def chat_in(row: object, column: str) -> str:
    """`row` is a record, or its turns alone. Either of them may still be JSON text, as in a spreadsheet."""
    row = _parsed(row, "a chat")
    given = row if isinstance(row, Mapping) else {column if column != TEXT else USUAL_COLUMNS[0]: row}
    first, *others = chat_columns(column, given)
    record = {_plain(name): given[name] for name in others if given[name] not in (None, "", [])}
    read = {INSTRUCTION: _instruction_turns, PROMPT: _prompt_turns}.get(_plain(first), lambda turns, _: _turns(turns))
    if not (turns := read(given[first], record)):
        return ""
    if "system" in record:
        system = {"role": "system", "content": _text(record["system"], "system")}
        if turns[0]["role"] == "system" and turns[0] != system:
            raise BadDocument("it has two system prompts: one in the column 'system', and one as its first turn.")
        turns = [system, *turns[turns[0] == system :]]
    chat: dict[str, object] = {"messages": turns}
    if tools := _list(record.get("tools") or record.get("functions"), "the tools"):
        # ShareGPT and OpenAI's older form list bare functions.
        chat["tools"] = [{"type": "function", "function": tool} if "name" in tool else tool for tool in tools]
    if options := _parsed(record.get("chat_template_kwargs"), "chat_template_kwargs"):
        chat["chat_template_kwargs"] = options
    return json.dumps(chat, ensure_ascii=False, default=str)


def _instruction_turns(instruction: object, record: Mapping[str, Any]) -> list[Turn]:
    """Alpaca's form, with Dolly's names and LLaMA-Factory's `history` of earlier questions and answers."""
    history = _parsed(record.get("history"), "the history") or []
    if not isinstance(history, list) or any(not isinstance(pair, list) or len(pair) != 2 for pair in history):
        raise BadDocument("its history must be a list of [question, answer] pairs.")
    parts = [instruction, record.get("input"), record.get("context")]
    question = "\n\n".join(_text(part, INSTRUCTION) for part in parts if part)
    answer = record.get("output", record.get("response"))
    if not question and answer is None:
        return []
    return [
        {"role": role, "content": _text(text, name)}
        for pair in (*history, (question, answer))
        for role, name, text in zip(("user", "assistant"), (INSTRUCTION, "output"), pair, strict=True)
    ]


def _prompt_turns(prompt: object, record: Mapping[str, Any]) -> list[Turn]:
    """TRL's form, of text or of turns. As there, only the completion is learnt."""
    if str(record.get("label")).lower() == "false":
        raise BadDocument("its label is false, which marks a bad completion. Keep only the rows to learn from.")
    completion = record.get("completion", record.get("response"))
    if not prompt and completion is None:
        return []

    def turns(value: object, role: str, name: str) -> list[Turn]:
        is_turns = isinstance(value, list) or (isinstance(value, str) and value.startswith(('[{"role"', '[{"content"')))
        return _turns(value) if is_turns else [{"role": role, "content": _text(value, name)}]

    context = [turn | {"weight": 0} for turn in turns(prompt, "user", PROMPT)]
    return context + turns(completion, "assistant", "completion")


def _turns(value: object) -> list[Turn]:
    turns = _parsed(value, "a chat") or []
    if not isinstance(turns, list):
        raise BadDocument(f"found {type(turns).__name__} in place of a chat. {FORM}")
    return [_turn(turn, number) for number, turn in enumerate(turns, start=1)]


def _turn(given: object, number: int) -> Turn:
    # `datasets` saves turns with differing fields as JSON text.
    given = _parsed(given, f"turn {number}") if isinstance(given, str) and given.startswith("{") else given
    fields = given.items() if isinstance(given, Mapping) else ()
    turn = {FIELDS.get(name, str(name)): value for name, value in fields if value is not None}
    role = turn["role"].strip().lower() if isinstance(turn.get("role"), str) else None
    if call := turn.pop("content", None) if role == "function_call" else turn.pop("function_call", None):
        turn["tool_calls"] = call
    if calls := _list(turn.pop("tool_calls", None), f"the tool calls of turn {number}"):
        turn["tool_calls"] = list(map(_call, calls))
    if isinstance(parts := turn.get("content"), list):
        turn["content"] = "".join(_text_part(part, number) for part in parts)
    if role is None or not isinstance(turn.get("content", "" if calls else None), str):
        raise BadDocument(f"turn {number} needs a role, and text as its content. {FORM}")
    if (weight := turn.pop("weight", 1)) not in (0, 1):
        raise BadDocument(f"turn {number} has the weight {weight!r}. Give 0 to leave it out of the loss, or 1.")
    return {"content": ""} | turn | {"role": ROLES.get(role, role)} | ({} if weight else {"weight": 0})


def _call(given: dict[str, Any]) -> dict[str, Any]:
    """Templates take a call's arguments as an object, and OpenAI's files have them as JSON text."""
    call = given if "function" in given else {"function": given}
    if not isinstance(function := call["function"], Mapping) or "name" not in function:
        raise BadDocument("a tool call names no function.")
    arguments = _parsed(function.get("arguments"), f"the arguments of {function['name']}") or {}
    return {"type": "function"} | call | {"function": {**function, "arguments": arguments}}


def _text_part(part: object, number: int) -> str:
    if isinstance(part := _parsed(part, f"a part of turn {number}"), Mapping) and isinstance(part.get("text"), str):
        return part["text"]
    kind = part.get("type") if isinstance(part, Mapping) else type(part).__name__
    raise BadDocument(f"turn {number} has a part of the type {kind!r}, and only text can be trained on.")


def _list(value: object, what: str) -> list[dict[str, Any]]:
    """Objects, from one or a list of them. The list or each of them may be JSON text."""
    found = _parsed(value, what) or []
    items = [_parsed(item, what) for item in (found if isinstance(found, list) else [found])]
    if not all(isinstance(item, dict) for item in items):
        raise BadDocument(f"{what} must be a list of objects.")
    return items


def _text(value: object, name: str) -> str:
    """A spreadsheet or JSON may give an answer such as 42 as a number."""
    if type(value) not in (str, int, float):
        raise BadDocument(f"its {name} is {'missing' if value is None else 'not text'}.")
    return str(value)


def _parsed(value: object, what: str) -> Any:
    if not isinstance(value, str):
        return value
    try:
        return json.loads(value) if value.strip() else None
    except (ValueError, RecursionError):
        raise BadDocument(f"found text in place of {what}, which is not JSON. {FORM}") from None


def _plain(column: str) -> str:
    return column.strip().casefold()
