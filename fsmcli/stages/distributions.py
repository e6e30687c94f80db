"""The prior and the noise that a spec states."""

from fsmcli.interfaces import Controls
from fsmcli.model.observables import Observables
from fsmcli.probability.correlation import NoiseCovariance
from fsmcli.probability.gaussian import ChannelNoise, GaussianNoise
from fsmcli.probability.likelihood import NoiseModel
from fsmcli.probability.prior import GaussianPrior, Prior
from fsmcli.spec.schema.model import Observable
from fsmcli.spec.schema.root import Spec


def prior_of(spec: Spec, controls: Controls) -> Prior:
    """Until data have tuned it, `prior: auto` is a broad, smooth prior."""
    priors = {}
    tuned = []
    for unknown in controls.unknowns:
        options = spec.unknowns[unknown.name].prior
        if options == "auto":
            priors[unknown.name] = GaussianPrior.broad(unknown, controls.background[unknown.span])
            tuned.append(unknown.name)
        elif options is not None:
            priors[unknown.name] = GaussianPrior(options.sd, options.length, options.smoothness)
    return Prior(controls, priors, tuple(tuned))


def noise_of(spec: Spec, observables: Observables) -> NoiseModel:
    """The noise of every channel."""
    channels = [_channel_noise(spec.observe[channel.observable]) for channel in observables.channels]
    covariances = [
        NoiseCovariance(source.name, source.channels, source.points, source.covariance)
        for source in observables.sources
        if source.covariance is not None
    ]
    return GaussianNoise(channels, covariances)


def _channel_noise(observable: Observable) -> ChannelNoise:
    log = observable.transform == "log"
    noise = observable.noise
    if noise is None:
        return ChannelNoise.unstated(log)
    return ChannelNoise(noise.sd or 0.0, noise.relative or 0.0, noise.relative_to_mean or 0.0, log)
