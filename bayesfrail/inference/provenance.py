"""Where draws came from, which every result says."""

from dataclasses import dataclass, replace


@dataclass(frozen=True)
class Provenance:
    """The origin of some draws, in the words that results use.

    Attributes
    ----------
    name
        Completes "Draws from …".
    notes
        What every result must carry beside that.
    subject
        Whom results describe, in which ``{}`` stands for the population or an individual.
    key
        Its name in a saved file, if a fit with such draws can be saved.
    changed_graph
        Whether the draws are of a PyMC graph that a user changed.
    without_rows
        For a fit that cannot be set against rows of data: why not, and what to do.
    """

    name: str
    notes: tuple[str, ...] = ()
    subject: str = "{}"
    key: str = ""
    changed_graph: bool = False
    without_rows: str = (
        "needs the rows of the data, and this fit was loaded from a file without them. Save it "
        "with fit.save(path, rows=True), or fit the model again; the same seed gives the same "
        "draws."
    )

    def describe(self, subject: str) -> str:
        """Say whom a result describes."""
        return self.subject.format(subject)


POSTERIOR = Provenance("the posterior", key="posterior")
PRIORS = Provenance(
    "the priors",
    ("Under the priors alone; this is not a posterior.",),
    "{}, under the priors",
    without_rows="needs a posterior, and these are priors. Use model.fit().",
)
TRACE = Provenance("a PyMC trace of the model", key="trace")
CHANGED_GRAPH = Provenance(
    "the posterior of the PyMC graph as it was changed", key="changed graph", changed_graph=True
)
CHANGED_DATA = replace(
    CHANGED_GRAPH,
    key="changed data",
    notes=(
        "The graph's data were changed. The priors' scale, and the sample's mix and ages, are "
        "still those of the model's own data.",
    ),
    without_rows="needs the rows that were fitted, and the graph's data were changed. Make a new "
    "bf.Model of those data.",
)
POOLED = Provenance(
    "the pooled posteriors of imputed data",
    key="pooled",
    without_rows="needs one set of rows, and this fit is pooled over imputed copies. Use each "
    "copy's own fit.",
)
SAVED = {kind.key: kind for kind in (POSTERIOR, TRACE, CHANGED_GRAPH, CHANGED_DATA, POOLED)}
