"""Find the conversation in a row of OpenAI's, ShareGPT's, Alpaca's or TRL's form.

As a document, it is the JSON of its `messages` in the form that chat templates take, with any `tools` and
`chat_template_kwargs`. A turn with a `weight` of 0 is context, and is not learnt.
"""

import json
from collections.abc import Iterable, Mapping
from typing import Any

from hf_muloco.data.records import TEXT, BadDocument, find_column, missing_column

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
        raise BadDocument(missing_chat_column(column, names))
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
