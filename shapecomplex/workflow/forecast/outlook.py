"""What the user is told of a forecast, and the refusal of a job that cannot fit."""

from shapecomplex.compute.cluster import LOCAL
from shapecomplex.compute.workers import Workers
from shapecomplex.errors import Problems
from shapecomplex.methods.atlas import GLOBAL, control_points
from shapecomplex.methods.atlas.settings import AtlasSettings
from shapecomplex.methods.mixture.settings import MixtureSettings
from shapecomplex.progress import duration
from shapecomplex.report.words import counted, deformation_line, mixture_line
from shapecomplex.shapes.study import Study
from shapecomplex.workflow.forecast import machine
from shapecomplex.workflow.forecast.atlas import AtlasForecast
from shapecomplex.workflow.forecast.mixture import MixtureForecast

Forecast = AtlasForecast | MixtureForecast
_SURELY = 1.5  # a forecast may be this much too high, and must not refuse a job that would do
_TIGHT = 0.7  # of the memory


def forecast_of(study: Study, settings: AtlasSettings | MixtureSettings) -> Forecast:
    """For inputs that have passed their checks."""
    if isinstance(settings, MixtureSettings):
        return MixtureForecast(study, settings)
    with Workers(1):  # for its limit on BLAS's threads, which crawl on a busy machine
        return AtlasForecast(study, settings)


def check_room(study: Study, settings: AtlasSettings | MixtureSettings, problems: Problems) -> None:
    forecast = forecast_of(study, settings)
    if isinstance(forecast, AtlasForecast):
        name, count = max(forecast.control_points.items(), key=lambda pair: pair[1])
        if count > _SURELY * control_points.MOST:
            width = forecast.width_of(name)
            return problems.add(control_points.too_many(width, count, name == GLOBAL))
    if (needed := forecast.bytes()) > _SURELY * (room := machine.memory()):
        problems.add(
            f"This fit needs about {_gigabytes(needed)} of memory, and there is "
            f"{_gigabytes(room)}. {_remedy(forecast)}"
        )


def expectation(forecast: Forecast) -> str:
    with Workers(1):
        seconds, needed = forecast.work().seconds(forecast.threads), forecast.bytes()
    time = f"about {duration(float(f'{seconds:.2g}'))} on {counted(forecast.threads, 'core')}"
    told = f"The fit and its report should take {time}, and {_gigabytes(needed)} of memory."
    if forecast.scheduler:
        besides = "" if forecast.scheduler == LOCAL else ", besides the workers' own"
        told = (
            f"Without the cluster, the fit and its report would take {time}. With it, the time is "
            f"not forecast, and this machine needs {_gigabytes(needed)} of memory{besides}."
        )
    if needed > _TIGHT * (room := machine.memory()):
        told += f" There is only {_gigabytes(room)}, so it may run out. {_remedy(forecast)}"
    return told


def _remedy(forecast: Forecast) -> str:
    if forecast.scheduler == LOCAL:
        return f"Each local worker needs some of its own, so give fewer threads. {forecast.remedy}"
    return forecast.remedy


def settings_ahead(forecast: Forecast, settings: AtlasSettings | MixtureSettings) -> list[str]:
    """The main ones, with the defaults filled in."""
    first = f"Alignment: {settings.align}. At most {counted(settings.iterations, 'iteration')}."
    if isinstance(forecast, MixtureForecast):
        width = forecast.deformation_width if getattr(settings, "nonrigid", True) else None
        return [first, mixture_line(width, forecast.components)]
    counts = forecast.control_points
    return [first] + [
        deformation_line(name, forecast.width_of(name), f"about {counts[name]}")
        for name in sorted(counts, key=lambda name: name != GLOBAL)
    ]


def _gigabytes(count: float) -> str:
    return f"{count / 1e9:.2g} GB" if count < 99e9 else f"{count / 1e9:.0f} GB"
