"""Read a formula such as ``sex + log(income) + (1 | region)`` into terms."""

import ast
import keyword as python_words
import re
from collections.abc import Collection
from typing import Any, NamedTuple

from bayesfrail.errors import DataError
from bayesfrail.formulas.expressions import Expression, quoted

LONGEST_FORMULA = 10_000
MOST_TERMS = 2_000


class Variable(NamedTuple):
    """One variable of a term: its name in results, and its expression."""

    name: str
    text: str


type Term = tuple[Variable, ...]  # the intercept is the empty term


class Special(NamedTuple):
    """A term that is not a plain column: ``(terms | by)``, or ``keyword(terms, by=by)``."""

    keyword: str  # the bar, or the function's name
    terms: tuple[Term, ...]
    by: Term  # empty where there are no groups


class Formula(NamedTuple):
    """The terms of one parameter."""

    terms: tuple[Term, ...]
    specials: tuple[Special, ...]

    @property
    def factors(self) -> list[tuple[Term, bool]]:
        """The variables of each factor, and whether it defines groups."""
        factors: list[tuple[Term, bool]] = [
            ((variable,), False) for term in self.terms for variable in term
        ]
        for special in self.specials:
            factors += [((variable,), False) for term in special.terms for variable in term]
            factors += [(special.by, True)] if special.by else []
        return factors

    @property
    def columns(self) -> list[str]:
        """The columns that it reads."""
        variables = [variable for factor, _ in self.factors for variable in factor]
        return [name for variable in variables for name in Expression(variable.text).columns]


def parse(
    text: str, parameter: str, keywords: Collection[str] = (), of_groups: Collection[str] = ()
) -> Formula:
    """Read a parameter's formula, without running it. Calls of ``keywords`` are special.

    Those that are ``of_groups`` take a column of groups, each of which gets an intercept.
    """
    from formulaic.errors import FormulaicError

    if not isinstance(text, str):
        raise DataError(
            f'{parameter}= takes a formula such as "1" or "sex + education", not {text!r}. '
            "For fixed values, use bf.Law."
        )
    if len(text) > LONGEST_FORMULA:
        raise DataError(f"A formula may have at most {LONGEST_FORMULA:,} characters. Shorten it.")
    try:
        text.encode()  # half a character, as from a shell with another encoding, fails here
        fixed, groups = _split(_escape_names(text))
        terms, calls = _take_calls(_terms(fixed), keywords)
        calls = [_of_groups(call) if call.keyword in of_groups else call for call in calls]
        bars = [
            Special(bar, _terms(inside), by)
            for inside, grouping, bar in groups
            for by in _terms(grouping)
            if by
        ]
        formula = Formula(terms, (*bars, *calls))
        if any(len(_terms(grouping)) < 2 or not _terms(inside) for inside, grouping, _ in groups):
            raise DataError("a group term needs effects before its bar, and a column after it")
        if () not in formula.terms:
            raise DataError(
                "it has no intercept. Remove '0 +' or '- 1': each category still gets its own "
                "value, and by= reports it"
            )
    except (FormulaicError, SyntaxError, RecursionError, MemoryError, ValueError) as error:
        reason = _unescape_names(str(error)).split("\n")[0].rstrip(".")
        raise DataError(
            f"Cannot use {parameter}={text!r}: {reason}. "
            'A formula looks like "sex + log(income) + (1 | region)".'
        ) from None
    return formula


def _take_calls(
    terms: tuple[Term, ...], keywords: Collection[str]
) -> tuple[tuple[Term, ...], list[Special]]:
    """Separate the plain terms from calls such as ``keyword(x, by=sex)``."""
    plain, calls = [], []
    for term in terms:
        if not any(variable.text.partition("(")[0] in keywords for variable in term):
            plain.append(term)
            continue
        call = ast.parse(_escape_names(term[0].text).strip(), mode="eval").body
        if len(term) > 1 or not (isinstance(call, ast.Call) and isinstance(call.func, ast.Name)):
            raise DataError(f"{term[-1].name} can only be added to the other terms, with +")
        keyword = ast.unparse(call.func)
        if len(call.args) != 1 or any(option.arg != "by" for option in call.keywords):
            raise DataError(f"write it as {keyword}(column) or {keyword}(column, by=group)")
        inside = _argument_terms(call.args[0])
        by = [_argument_terms(option.value) for option in call.keywords]
        if not inside or any(len(groups) != 1 for groups in by):
            raise DataError(f"{keyword}() needs a column, and by= takes one column of groups")
        calls.append(Special(keyword, inside, by[0][0] if by else ()))
    return tuple(plain), calls


def _of_groups(call: Special) -> Special:
    """Turn ``keyword(area)`` into the form that ``(1 | area)`` has."""
    if call.by or len(call.terms) != 1:
        raise DataError(f"write it as {call.keyword}(area), with one column and nothing else")
    return Special(call.keyword, ((),), call.terms[0])


def _argument_terms(node: ast.expr) -> tuple[Term, ...]:
    """Return the terms of a call's argument, without the intercept that every formula implies."""
    text = ast.unparse(node)
    terms = _terms(text)
    if () not in terms:
        raise DataError(f"{text} has no intercept to remove. Leave out '0 +' or '- 1'")
    return tuple(term for term in terms if term)


def _escape_names(text: str) -> str:
    """Turn names in backticks into plain ones. Formulaic takes `1` for the intercept."""

    def plain(match: re.Match[str]) -> str:
        name = match[1]
        usable = name.isascii() and name.isidentifier() and not python_words.iskeyword(name)
        return f" {name} " if usable else f" _hidden_{name.encode().hex()}_ "

    return re.sub(r"`([^`]*)`", plain, text)


def _unescape_names(text: str) -> str:
    """Undo `_escape_names`."""
    pattern = r"_hidden_((?:[0-9a-f]{2})*)_"
    return re.sub(pattern, lambda m: quoted(bytes.fromhex(m[1]).decode(errors="replace")), text)


def _split(text: str) -> tuple[str, list[tuple[str, str, str]]]:
    """Take the group terms out of a formula, since Formulaic has no grammar for them."""
    from formulaic.parser.algos.tokenize import tokenize

    text = text.strip().removeprefix("~")
    tokens = list(tokenize(text))
    if any(token.kind.value == "operator" and "~" in token.token for token in tokens):
        raise DataError("leave out the '~' and what stands before it")
    _refuse_unmatched([token.token for token in tokens if token.kind.value == "context"])
    groups = []
    depth = 0
    start = 0
    bar = None
    for token in tokens:
        if token.kind.value == "context":
            depth += 1 if token.token in "([" else -1
            if token.token == "(" and depth == 1:
                start = token.source_start
                bar = None
            elif depth == 0 and bar is not None:
                end = token.source_end
                before = text[:start].rstrip()[-1:]
                after = text[end + 1 :].lstrip()[:1]
                if {before, after} - {"", "+"}:
                    raise DataError("a group term can only be added to the others, with +")
                inside, by = text[start + 1 : bar.source_start], text[bar.source_end + 1 : end]
                groups.append((inside, by, bar.token))
                text = text[:start] + "1".ljust(end + 1 - start) + text[end + 1 :]
                bar = None
        elif token.kind.value == "operator" and token.token in ("|", "||"):
            if depth != 1:
                raise DataError("a group term needs one pair of parentheses, as in (1 | region)")
            bar = token
    return text, groups


def _refuse_unmatched(brackets: list[str]) -> None:
    opened = []
    for bracket in brackets:
        if bracket in "([":
            opened.append(bracket)
        elif not opened or opened.pop() + bracket not in ("()", "[]"):
            raise DataError(f"its {bracket!r} closes no bracket of that kind")


def _terms(text: str) -> tuple[Term, ...]:
    import formulaic
    from formulaic.parser import DefaultFormulaParser

    parser = DefaultFormulaParser(feature_flags=set())
    terms = []
    tree = parser.get_ast(text)
    _refuse_explosion(tree)
    _refuse_arithmetic(tree)
    for term in formulaic.Formula(text, _parser=parser):
        variables = []
        for factor in term.factors:
            kind = factor.eval_method.value
            if kind == "literal" and len(term.factors) > 1:
                raise DataError("write arithmetic inside I(), as in I(income / 1000)")
            if kind != "literal":
                name = (
                    _unescape_names(factor.expr).strip("`")
                    if kind == "lookup"
                    else _unescape_names(factor.expr)
                )
                variables.append(Variable(name, quoted(name) if kind == "lookup" else name))
        terms.append(tuple(variables))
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
            size = sizes[0] ** min(int(power), 64) if power.isdecimal() else sizes[0]
        elif symbol == ":":
            size = sizes[0] * sizes[1]
        elif symbol == "*":
            size = sizes[0] * sizes[1] + sum(sizes)
        else:
            size = sum(sizes)
        if size > MOST_TERMS:
            raise DataError(f"it expands to more than {MOST_TERMS:,} terms")
        return size

    count(tree)


def _refuse_arithmetic(node: Any) -> set[str]:
    """Return the node's variables, refusing arithmetic outside I(), as in ``(x - 50)**2``."""
    if not hasattr(node, "args"):
        return {node.token}
    if not node.args:
        raise DataError("'.' does not stand for the other columns; name each")
    *before, last = sides = [_refuse_arithmetic(argument) for argument in node.args]
    symbol = node.operator.symbol
    first = before[0] if before else set()
    if symbol == "-" and (idle := last - first - {"0", "1"}):
        raise DataError(
            f"'-' removes a term, and {min(idle)} is not one. Write arithmetic inside I(), and a "
            "name with a hyphen in `backticks`"
        )
    square = symbol in ("*", ":") and first == last
    if (square or symbol in ("**", "^")) and len(first) == 1:
        raise DataError(f"write a power inside I(), as in I({min(first)}**2)")
    return set().union(*sides)
