"""Messages name flags and keywords. A panel's user knows the fields by their labels."""

import re
from collections.abc import Collection, Mapping

_QUESTION = {"groups": "Groups", "adjust": "Adjust for", "blocks": "Blocks"}
QUESTION_TITLE, EXPERT_TITLE = "Groups, covariates and pairs", "Expert settings"
_VALUE = r'[^\s=]+=\S*\w|(?:ras|lps)\b|(?<=blocks )\w+|(?<=groups )[^\s"]+ [^\s"]+$'
_FLAG = re.compile(
    rf"(?P<verb>\b(?:[Pp]ass|[Uu]se|as in) )?(?<!\S)--(?P<name>[a-z][a-z-]*)"
    rf"(?: (?P<value>{_VALUE})| (?P<by>with)\b)?"
)
_KEYWORD = re.compile(r'(?<=^Setting )"(\w+)"|(?<!\S)([a-z]+(?:_[a-z]+)+)(?=[:,]? )')


def in_panels_words(message: str, labels: Mapping[str, str], basic: Collection[str]) -> str:
    """``labels`` are by setting. It also says where a field is folded away."""
    labels, named = {**labels, **_QUESTION}, list[str]()

    def field(name: str) -> str:
        named.append(name)
        return f'"{labels[name]}"'

    def of_flag(found: re.Match[str]) -> str:
        name, verb, value = found["name"].replace("-", "_"), found["verb"], found["value"]
        if name not in labels:
            return found[0]
        if value and name == "groups":
            value = value.replace(" ", ", ")
        if verb == "as in " and value:
            return f"as in {value} under {field(name)}"
        if verb and verb != "as in ":
            start = f"{'Set' if verb[0].isupper() else 'set'} {field(name)}"
            return start + (f" to {value}" if value else " to" * bool(found["by"]))
        rest = f" set to {value}" if value else " with" * bool(found["by"])
        return f"{verb or ''}{field(name)}{rest}"

    def of_keyword(found: re.Match[str]) -> str:
        return field(name) if (name := found[1] or found[2]) in labels else found[0]

    message = _FLAG.sub(of_flag, _KEYWORD.sub(of_keyword, message))
    folds = [QUESTION_TITLE if n in _QUESTION else EXPERT_TITLE for n in named if n not in basic]
    return f'{message.removesuffix(".")}. See "{folds[0]}".' if folds else message
