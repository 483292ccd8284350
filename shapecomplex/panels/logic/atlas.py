"""What only a single atlas has: a choice of template."""

from collections.abc import Mapping

from shapecomplex.errors import InputError, suggestion
from shapecomplex.methods.atlas.settings import AtlasSettings, CurrentsSettings
from shapecomplex.panels.logic.study import StudyLogic


class AtlasLogic(StudyLogic):
    settings_kind = AtlasSettings
    template_kinds: Mapping[str, type[AtlasSettings]] = {
        "mesh": AtlasSettings,
        "currents": CurrentsSettings,
    }
    result_name = "Atlas"

    def setTemplateKind(self, kind: str) -> None:
        """Either "mesh" or "currents", for ``loadExample``, ``check`` and ``fit`` from now on."""
        self.runner.require_idle()
        if not (isinstance(kind, str) and kind in self.template_kinds):
            known = suggestion(str(kind), self.template_kinds)
            raise InputError(f"There is no kind of template {kind!r}. {known}")
        if self.template_kinds[kind] is not self.chosen_kind:
            self.state.set(template_kind=kind, check={})  # the other kind has other problems
