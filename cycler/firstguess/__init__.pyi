from .api.arrays import update as update
from .api.dataset import RunSource as RunSource
from .api.dataset import open_run as open_run
from .api.in_memory import analyse as analyse
from .api.learning import train_autoencoder as train_autoencoder
from .api.learning import train_ldnet as train_ldnet
from .api.reconstruction import reconstruct as reconstruct
from .api.taper import Taper as Taper
from .core.errors import RunError as RunError
from .core.state import State as State
from .core.vocabulary import Channel as Channel
from .core.vocabulary import Grid as Grid
from .core.vocabulary import InputError as InputError
from .core.vocabulary import Observable as Observable
from .core.vocabulary import ObsType as ObsType
from .forecast.model import Model as Model
from .observing.instrument import Instrument as Instrument
from .operate.runner import run as run

__version__: str
