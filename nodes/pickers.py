"""From a topology's picker settings to the picker itself."""

from functools import partial

from pipeline.picking.multiband import MultibandPicker
from pipeline.picking.picker import PickerFactory
from pipeline.picking.settings import PickerSettings


def picker_factory(settings: PickerSettings) -> PickerFactory:
    """Raises InputError where the settings need a file or a package that is not there."""
    return partial(MultibandPicker, settings)
