"""A kind of effect that the package does not have, to show that one file is enough for it."""

from dataclasses import dataclass

import bayesfrail as bf
from bayesfrail.formulas.columns import Column, encoded_columns_of, matrix
from bayesfrail.model.effects.base import Reported, SpecialTerm
from bayesfrail.model.free_parameters import STANDARD, FreeParameter, RandomEffectBlock


@dataclass(frozen=True)
class Ridge(SpecialTerm):
    """``ridge(x + y)``: coefficients that are shrunk towards 0 by an estimated scale."""

    columns: tuple[Column, ...]

    kind = "ridge"
    keywords = ("ridge",)

    @classmethod
    def learn(cls, parameter, term, encoder):
        columns = encoder.columns(((), *term.terms))[1:]
        return cls(f"{parameter.linked_name}_ridge", parameter, columns)

    @property
    def random_block(self):
        return RandomEffectBlock((f"{self.name}_z",), f"{self.name}_sd")

    def free_parameters(self, priors):
        default = bf.Prior("HalfNormal", sigma=0.5)
        scale = priors.free_parameter(
            self.random_block.scale, "", default=default, lowest=0, shown="summary"
        )
        return [scale, FreeParameter(self.random_block.vectors[0], STANDARD, len(self.columns))]

    def coefficients(self, xp, free, scaling, done):
        return free[self.random_block.scale] * free[self.random_block.vectors[0]]

    def report(self, xp, free, scaling, own):
        return {self.name: Reported(own, {f"{self.name}_term": [c.name for c in self.columns]})}

    @property
    def encoded_columns(self):
        return encoded_columns_of(self.columns)

    def inputs(self, values):
        return {f"{self.name}_design": matrix(self.columns, values)}

    def on_rows(self, xp, own, inputs):
        return xp.matvec(inputs[f"{self.name}_design"], own)
