"""Where draws came from, which every result says."""

from dataclasses import dataclass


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
    without_rows
        For a fit that cannot be set against rows of data: why not, and what to do.
    """

    name: str
    notes: tuple[str, ...] = ()
    subject: str = "{}"
    without_rows: str = (
        "needs the rows of the data, and this fit was loaded from a file without them. Save it "
        "with fit.save(path, rows=True), or fit the model again; the same seed gives the same "
        "draws."
    )

    def describe(self, subject: str) -> str:
        """Say whom a result describes."""
        return self.subject.format(subject)


_CHANGED = "the posterior of the PyMC graph as it was changed"

# Those of a fit, under the keys that saved files hold.
OF_FITS = {
    "posterior": Provenance("the posterior"),
    "priors": Provenance(
        "the priors",
        ("Under the priors alone; this is not a posterior.",),
        "{}, under the priors",
        "needs a posterior, and these are priors. Use model.fit().",
    ),
    "trace": Provenance("a PyMC trace of the model"),
    "changed graph": Provenance(_CHANGED),
    "changed data": Provenance(
        _CHANGED,
        (
            "The graph's data were changed. The priors' scale, and the sample's mix and ages, are "
            "still those of the model's own data.",
        ),
        without_rows="needs the rows that were fitted, and the graph's data were changed. Make a "
        "new bf.Model of those data.",
    ),
    "pooled": Provenance(
        "the pooled posteriors of imputed data",
        without_rows="needs one set of rows, and this fit is pooled over imputed copies. Use each "
        "copy's own fit.",
    ),
}
