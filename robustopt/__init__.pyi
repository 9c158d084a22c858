from . import datasets as datasets
from . import payoffs as payoffs
from . import risk as risk
from . import stats as stats
from . import studies as studies
from .ambiguity.sets import AmbiguitySet as AmbiguitySet
from .ambiguity.sets import Gelbrich as Gelbrich
from .ambiguity.sets import Moments as Moments
from .ambiguity.sets import Unrestricted as Unrestricted
from .ambiguity.sets import Wasserstein as Wasserstein
from .core.distribution import Distribution as Distribution
from .core.errors import ArbitrageError as ArbitrageError
from .core.errors import InfeasibleError as InfeasibleError
from .core.errors import InputError as InputError
from .core.errors import RobustOptError as RobustOptError
from .core.errors import RobustOptWarning as RobustOptWarning
from .core.errors import SolverError as SolverError
from .core.errors import UnboundedError as UnboundedError
from .core.errors import UnsupportedError as UnsupportedError
from .data.history import read_prices as read_prices
from .data.history import read_returns as read_returns
from .data.quotes import read_quotes as read_quotes
from .payoffs.quote import Quote as Quote
from .pricing.market import Market as Market
from .solving.certificate import Certificate as Certificate
from .solving.optimum import solve as solve

__version__: str
