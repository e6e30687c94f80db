"""The noise that a spec states."""

from fsmcli.model.observables import Observables
from fsmcli.probability.correlation import NoiseCovariance
from fsmcli.probability.gaussian import ChannelNoise, GaussianNoise
from fsmcli.probability.likelihood import NoiseModel
from fsmcli.spec.schema.model import Observable
from fsmcli.spec.schema.root import Spec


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
