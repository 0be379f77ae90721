"""Read a formula such as ``sex + log(income) + (1 | region)`` into terms."""

import keyword
import re
from typing import Any, NamedTuple

from bayesfrail.errors import DataError
from bayesfrail.formulas.expressions import Expression, quoted

LONGEST_FORMULA = 10_000
MOST_TERMS = 2_000


class Piece(NamedTuple):
    """One factor of a term: its name in results, and its expression."""

    name: str
    text: str


type Term = tuple[Piece, ...]  # the intercept is the empty term


class Pooled(NamedTuple):
    """Terms whose effects vary between the groups that ``by`` defines."""

    terms: tuple[Term, ...]
    by: Term
    correlated: bool


class Formula(NamedTuple):
    """The terms of one parameter."""

    terms: tuple[Term, ...]
    pooled: tuple[Pooled, ...]

    @property
    def columns(self) -> list[str]:
        """The columns that it reads."""
        terms = [*self.terms, *(t for group in self.pooled for t in (*group.terms, group.by))]
        return [name for term in terms for one in term for name in Expression(one.text).columns]


def parse(text: str, parameter: str) -> Formula:
    """Read the formula of a parameter. Nothing in it is run."""
    from formulaic.errors import FormulaicError

    if not isinstance(text, str):
        raise DataError(
            f'{parameter}= takes a formula such as "1" or "sex + education", not {text!r}. '
            "For fixed values, use bf.Law."
        )
    if len(text) > LONGEST_FORMULA:
        raise DataError(f"A formula may have at most {LONGEST_FORMULA:,} characters. Shorten it.")
    try:
        fixed, groups = _split(_hide(text))
        formula = Formula(
            _terms(fixed),
            tuple(
                Pooled(_terms(inside), by, correlated)
                for inside, grouping, correlated in groups
                for by in _terms(grouping)
                if by
            ),
        )
        if any(len(_terms(grouping)) < 2 or not _terms(inside) for inside, grouping, _ in groups):
            raise DataError("a group term needs effects before its bar, and a column after it")
        if () not in formula.terms:
            raise DataError(
                "it has no intercept. Remove '0 +' or '- 1': each category still gets its own "
                "value, and by= reports it"
            )
    except (FormulaicError, SyntaxError, RecursionError, DataError) as error:
        reason = _show(str(error)).split("\n")[0].rstrip(".")
        raise DataError(
            f"Cannot use {parameter}={text!r}: {reason}. "
            'A formula looks like "sex + log(income) + (1 | region)".'
        ) from None
    return formula


def _hide(text: str) -> str:
    """Turn names in backticks into plain ones. Formulaic takes `1` for the intercept."""

    def plain(match: re.Match[str]) -> str:
        name = match[1]
        usable = name.isascii() and name.isidentifier() and not keyword.iskeyword(name)
        return f" {name} " if usable else f" _hidden_{name.encode().hex()}_ "

    return re.sub(r"`([^`]*)`", plain, text)


def _show(text: str) -> str:
    """Undo `_hide`."""
    pattern = r"_hidden_((?:[0-9a-f]{2})*)_"
    return re.sub(pattern, lambda m: quoted(bytes.fromhex(m[1]).decode(errors="replace")), text)


def _split(text: str) -> tuple[str, list[tuple[str, str, bool]]]:
    """Take the group terms out of a formula, since Formulaic has no grammar for them."""
    from formulaic.parser.algos.tokenize import tokenize

    text = text.strip().removeprefix("~")
    tokens = list(tokenize(text))
    if any(token.kind.value == "operator" and "~" in token.token for token in tokens):
        raise DataError("leave out the '~' and what stands before it")
    groups, depth, start, bar = [], 0, 0, None
    for token in tokens:
        if token.kind.value == "context":
            depth += 1 if token.token in "([" else -1
            if token.token == "(" and depth == 1:
                start, bar = token.source_start, None
            elif depth == 0 and bar is not None:
                end = token.source_end
                before, after = text[:start].rstrip()[-1:], text[end + 1 :].lstrip()[:1]
                if {before, after} - {"", "+"}:
                    raise DataError("a group term can only be added to the others, with +")
                inside, by = text[start + 1 : bar.source_start], text[bar.source_end + 1 : end]
                groups.append((inside, by, bar.token == "|"))
                text, bar = text[:start] + "1".ljust(end + 1 - start) + text[end + 1 :], None
        elif token.kind.value == "operator" and token.token in ("|", "||"):
            if depth != 1:
                raise DataError("a group term needs one pair of parentheses, as in (1 | region)")
            bar = token
    return text, groups


def _terms(text: str) -> tuple[Term, ...]:
    import formulaic
    from formulaic.parser import DefaultFormulaParser

    parser, terms = DefaultFormulaParser(feature_flags=set()), []
    tree = parser.get_ast(text)
    _refuse_explosion(tree)
    _refuse_arithmetic(tree)
    for term in formulaic.Formula(text, _parser=parser):
        pieces = []
        for factor in term.factors:
            kind = factor.eval_method.value
            if kind == "literal" and len(term.factors) > 1:
                raise DataError("write arithmetic inside I(), as in I(income / 1000)")
            if kind != "literal":
                name = _show(factor.expr).strip("`") if kind == "lookup" else _show(factor.expr)
                pieces.append(Piece(name, quoted(name) if kind == "lookup" else name))
        terms.append(tuple(pieces))
    return tuple(terms)


def _refuse_explosion(tree: Any) -> None:
    """Bound the number of terms from the syntax tree, before any is made."""

    def count(node: Any) -> float:
        sizes = [count(argument) for argument in getattr(node, "args", ())]
        if len(sizes) < 2:
            return sum(sizes) or 1
        symbol = node.operator.symbol
        if symbol in ("**", "^"):
            power = str(getattr(node.args[1], "token", ""))
            size = sizes[0] ** min(int(power), 64) if power.isdigit() else sizes[0]
        elif symbol in ("*", ":"):
            size = sizes[0] * sizes[1] + (symbol == "*") * sum(sizes)
        else:
            size = sum(sizes)
        if size > MOST_TERMS:
            raise DataError(f"it expands to more than {MOST_TERMS:,} terms")
        return size

    count(tree)


def _refuse_arithmetic(node: Any) -> set[str]:
    """Refuse operators that would do nothing, as in ``(x - 50)**2``. Give the node's factors."""
    if not hasattr(node, "args"):
        return {node.token}
    if not node.args:
        raise DataError("'.' does not stand for the other columns; name each")
    *before, last = sides = [_refuse_arithmetic(argument) for argument in node.args]
    symbol, first = node.operator.symbol, before[0] if before else set()
    if symbol == "-" and (idle := last - first - {"0", "1"}):
        raise DataError(
            f"'-' removes a term, and {min(idle)} is not one. Write arithmetic inside I(), and a "
            "name with a hyphen in `backticks`"
        )
    square = symbol in ("*", ":") and first == last
    if (square or symbol in ("**", "^")) and len(first) == 1:
        raise DataError(f"write a power inside I(), as in I({min(first)}**2)")
    return set().union(*sides)
