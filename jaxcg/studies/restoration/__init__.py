"""The experiment in which rules restore images with impulse noise."""
