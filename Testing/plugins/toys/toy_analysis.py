"""An analysis: how much each group varies, at each point."""

from dataclasses import dataclass

import numpy as np

from shapecomplex.errors import Note
from shapecomplex.io.store.arrays import pin_tags
from shapecomplex.plugins.interface import Finding
from shapecomplex.plugins.registry import MOMENTA, VALUES, Analysis
from shapecomplex.report.content import Section, Table
from shapecomplex.settings import Settings, setting, whole
from shapecomplex.stats.question import groups_of


@dataclass(frozen=True, kw_only=True)
class SpreadSettings(Settings):
    ddof: int = setting(1, "Degrees of freedom", "As in NumPy.", whole(0), "N")


@dataclass(frozen=True, kw_only=True)
class Spread(Finding):
    widest: str
    by_group: dict  # the standard deviation at each point, by group and structure

    def tables(self, measure):
        rows = [
            {"group": group, "structure": name, "sd": float(values.mean())}
            for group, structures in self.by_group.items()
            for name, values in structures.items()
        ]
        return {"spreads": rows}

    def maps(self, measure):
        return {f"Spread in {group}": found for group, found in self.by_group.items()}

    def section(self, measure):
        rows = [(r["group"], f"{r['sd']:.2f}") for r in self.tables(measure)["spreads"]]
        return Section(
            f"Spread of {measure.title}",
            f"Group {self.widest} varies most.",
            tables=[Table("Mean spread", ("group", measure.unit), rows)],
        )


pin_tags({"spread": Spread})


def spread(measure, question, settings, job):
    def of_group(group):
        rows = measure.rows(s for s, label in groups_of(question).items() if label == group)
        variances = {n: v[rows].var(axis=0, ddof=settings.ddof) for n, v in measure.values.items()}
        return {n: np.sqrt(v.reshape(len(v), -1).sum(axis=1)) for n, v in variances.items()}

    each = job.map(of_group, question.groups, "Spreads", "groups")
    by_group = dict(zip(question.groups, each, strict=True))
    return Spread(
        asked=measure.asked(question),
        widest=max(by_group, key=lambda group: np.concatenate([*by_group[group].values()]).mean()),
        by_group=by_group,
        notes=(Note("untested", "Nothing was tested in {by}.", by=question.by),),
    )


ANALYSIS = Analysis(
    name="spread",
    purpose="map how much each group varies",
    functions=dict.fromkeys((VALUES, MOMENTA), (SpreadSettings, spread)),
)
