"""Conversations as examples: written out by the tokenizer's template, with their tokens on disk."""

import json
import logging
import re
import tempfile
from array import array
from collections.abc import Iterable, Iterator, Sequence
from os.path import commonprefix
from typing import Any, NamedTuple

import jinja2
import numpy as np
import torch
from torch.nn.utils.rnn import pad_sequence
from torch.utils.data import Dataset
from transformers import PreTrainedTokenizerBase

from hf_muloco.data.documents import DataError, Document, Turn
from hf_muloco.data.token_stream import Example
from hf_muloco.modeling.loss import IGNORE_INDEX

logger = logging.getLogger(__name__)


# Write a chat out by its tokenizer's template, and find the answers in it. Nothing that it says may get lost.

# A template that has this tag says itself which tokens are the assistant's.
GENERATION_TAG = re.compile(r"\{%-?\s*generation\s*-?%\}")
#: These tie a tool's result to its call, which most templates do by the order of the turns.
CALL_FIELDS = ("tool_call_id", "id", "name")
PROBE: list[Turn] = [{"role": "user", "content": "Question"}, {"role": "assistant", "content": "Probe"}]
Chat = dict[str, Any]


class Encoded(NamedTuple):
    ids: list[int]
    labels: list[int]


def require_template(tokenizer: PreTrainedTokenizerBase) -> None:
    if not getattr(tokenizer, "chat_template", None):
        raise DataError("The tokenizer has no chat template. Choose a chat model, or a `tokenizer` that has one.")


class ChatEncoder:
    """With `assistant_only`, only the answers are learnt. `ignored_fields` of a turn are left out."""

    def __init__(
        self, tokenizer: PreTrainedTokenizerBase, assistant_only: bool, ignored_fields: Sequence[str] = ()
    ) -> None:
        require_template(tokenizer)
        self.tokenizer = tokenizer
        self.assistant_only = assistant_only
        self.ignored_fields = ignored_fields
        #: The kinds of field that the template has been seen to write.
        self._written: set[tuple[str, str]] = set()
        ending = self._render({}, PROBE).rpartition(PROBE[-1]["content"])[2]
        added = tokenizer.added_tokens_decoder
        marks = [
            token for token in self._tokenize(ending)["input_ids"] if token in added and added[token].content.strip()
        ]
        #: The token that ends an answer. If the template has none, the tokenizer's own end token is put there.
        self.end_token: int | None = marks[0] if marks else tokenizer.eos_token_id
        self._ending = "" if marks else tokenizer.eos_token or ""

    def __call__(self, chat: Chat) -> list[Encoded]:
        """One example, unless the template rewrites an answer once a later turn follows. Then each has its own."""
        weights = [turn.get("weight", 1) for turn in chat["messages"]]
        left_out = ("weight", *self.ignored_fields)
        turns = [{name: value for name, value in turn.items() if name not in left_out} for turn in chat["messages"]]
        if all(weights) and not self.assistant_only:
            ids = self._tokenize(self._checked_text(chat, turns, 0))["input_ids"]
            return [Encoded(ids, ids)]
        if all(weights) and not self._ending and (marked := self._by_tags(chat, turns)):
            return [marked]
        return list(self._by_answers(chat, turns, weights))

    def _by_tags(self, chat: Chat, turns: list[Turn]) -> Encoded | None:
        """None unless the template marks the answers, with their end."""
        if not GENERATION_TAG.search(self.tokenizer.get_chat_template(tools=chat.get("tools"))):
            return None
        self._checked_text(chat, turns, 0)
        found = self._render(chat, turns, tokenize=True, return_dict=True, return_assistant_tokens_mask=True)
        pairs = zip(found["input_ids"], found["assistant_masks"], strict=True)
        labels = [token if is_target else IGNORE_INDEX for token, is_target in pairs]
        return Encoded(found["input_ids"], labels) if self.end_token in labels else None

    def _by_answers(self, chat: Chat, turns: list[Turn], weights: list[int]) -> Iterator[Encoded]:
        """An answer is what the template adds to the prompt that the model would be given for it."""
        text, checked = "", 0
        spans: list[tuple[int, int]] = []
        for place, turn in enumerate(turns):
            if place and turn["role"] == "assistant" and weights[place]:
                prompt = self._render(chat, turns[:place], add_generation_prompt=True)
                whole = self._checked_text(chat, turns[: place + 1], checked)
                if not whole.startswith(text):
                    yield self._label(text, spans)
                    spans = []
                spans.append((len(commonprefix([prompt, whole])), len(whole)))  # noqa: RUF071
                text, checked = whole, place + 1
        if checked < len(turns):
            # No answer follows these turns, but one of them may be an answer under a role that is not known.
            self._checked_text(chat, turns, checked)
        if spans:
            yield self._label(text, spans)

    def _label(self, text: str, spans: list[tuple[int, int]]) -> Encoded:
        """A token counts if any of its characters does, since the prompt's last may merge with the answer's first."""
        if not self.tokenizer.is_fast:
            raise DataError("Finding the answers in a chat needs a fast tokenizer, with a tokenizer.json.")
        found = self._tokenize(text, return_offsets_mapping=True)
        labels = [
            token if any(start < stop and (end > start or begin == start) and begin < stop for start, stop in spans)
            else IGNORE_INDEX
            for token, (begin, end) in zip(found["input_ids"], found["offset_mapping"], strict=True)
        ]  # fmt: skip
        return Encoded(found["input_ids"], labels)

    def _checked_text(self, chat: Chat, turns: list[Turn], first: int) -> str:
        """Refuses what the template would not write of the chat's tools, or of its turns from `first` on.

        A text that is found in the result is taken as written. Anything else is, if the result changes without it.
        """
        text = self._render(chat, turns)
        if chat.get("tools") and ("", "tools") not in self._written:
            self._require_change(text, chat | {"tools": None}, turns, "its tools", "Use a template that takes tools")
            self._written.add(("", "tools"))
        for place, turn in enumerate(turns[first:], start=first):
            for name, value in turn.items():
                kind = (turn["role"], name)
                if name == "role" or value in ("", [], {}) or (name in CALL_FIELDS and turn["role"] == "tool"):
                    continue
                if kind in self._written and (not isinstance(value, str) or value.strip() in text):
                    continue
                others = {field: item for field, item in turn.items() if field != name}
                changed = others | {"content": f"?{value}?"} if name == "content" else others
                advice = (
                    "Rename the role, or use another template"
                    if name == "content"
                    else f"Use a template that writes it, or add {name} to ignored_chat_fields"
                )
                what = f"the {name} of its {turn['role']!r} turn"
                self._require_change(text, chat, [*turns[:place], changed, *turns[place + 1 :]], what, advice)
                self._written.add(kind)
        return text + self._ending * (turns[-1]["role"] == "assistant")

    def _require_change(self, text: str, chat: Chat, turns: list[Turn], what: str, advice: str) -> None:
        try:
            is_same = self._render(chat, turns) == text
        except DataError:
            # A template that fails without the field does read it.
            is_same = False
        if is_same:
            raise DataError(f"In the chat that begins {turns[0]!r:.80}, the chat template leaves out {what}. {advice}.")

    def _render(self, chat: Chat, turns: list[Turn], **options: bool) -> Any:
        keywords = chat.get("chat_template_kwargs", {}) | {"tools": chat.get("tools"), "tokenize": False} | options
        try:
            return self.tokenizer.apply_chat_template(turns, **keywords)
        except (jinja2.TemplateError, TypeError) as error:
            raise DataError(f"The chat template refuses the chat that begins {turns[0]!r:.80}: {error}") from None

    def _tokenize(self, text: str, **options: bool) -> Any:
        return self.tokenizer(text, add_special_tokens=False, verbose=False, **options)


# Conversations as examples, whose tokens lie on disk.


class ChatDataset(Dataset[Example]):
    """The examples of chats, cut to `sequence_length` tokens. `documents` were read with `chats=True`.

    The tokens and labels are in a temporary file without a name, at 8 bytes a token, which is mapped into memory.
    """

    #: As a `PackedDataset` has them.
    parts: dict[str, Any] = {}
    name: str | None = None

    def __init__(
        self,
        documents: Iterable[Document],
        tokenizer: PreTrainedTokenizerBase,
        sequence_length: int,
        assistant_only: bool,
        ignored_fields: Sequence[str] = (),
    ) -> None:
        encode = ChatEncoder(tokenizer, assistant_only, ignored_fields)
        #: The token that the answers end with.
        self.end_token = encode.end_token
        self.sequence_length = sequence_length
        self.num_targets = self.num_bytes = 0
        self._starts = array("q", [0])
        #: The first row of each chat, and then their end. A template that rewrites earlier turns gives a chat several.
        self.first_rows = array("q", [0])
        count = cut = unused = 0
        with tempfile.TemporaryFile() as file:
            for document in documents:
                examples, before = encode(json.loads(document)), len(self)
                for ids, labels in examples:
                    if targets := [label for label in labels[1:sequence_length] if label != IGNORE_INDEX]:
                        pairs = np.array([ids, labels], np.int32).T[:sequence_length]
                        file.write(pairs.tobytes())
                        self._starts.append(self._starts[-1] + len(pairs))
                        self.num_targets += len(targets)
                        self.num_bytes += len(tokenizer.decode(targets).encode())
                count += 1
                cut += any(len(ids) > sequence_length for ids, _ in examples)
                unused += len(self) == before
                if len(self) > before:
                    self.first_rows.append(len(self))
            if not len(self):
                raise DataError(f"None of {count:,} chat(s) has a token to learn from in its first {sequence_length}.")
            file.flush()
            self._pairs = np.memmap(file, np.int32, "r", shape=(self._starts[-1], 2))
        if cut or unused:
            message = "Of %d chats, %d are cut to sequence_length=%d, and %d are left out for having nothing to learn."
            logger.warning(message, count, cut, sequence_length, unused)

    def __len__(self) -> int:
        return len(self._starts) - 1

    def __getitem__(self, index: int) -> Example:
        place = range(len(self))[index]
        ids, labels = np.array(self._pairs[self._starts[place] : self._starts[place + 1]].T, np.int64, order="C")
        return {"input_ids": torch.from_numpy(ids), "labels": torch.from_numpy(labels)}

    def first(self, count: int) -> list[Example]:
        return [self[place] for place in range(min(count, len(self)))]


def pad_chats(examples: Sequence[Example]) -> Example:
    """On the right, where a causal model does not look, so that any token will do."""

    def padded(rows: list[torch.Tensor], value: int) -> torch.Tensor:
        return pad_sequence(rows, batch_first=True, padding_value=value)

    return {
        "input_ids": padded([example["input_ids"] for example in examples], 0),
        "attention_mask": padded([torch.ones_like(example["input_ids"]) for example in examples], 0),
        "labels": padded([example["labels"] for example in examples], IGNORE_INDEX),
    }
