"""Where each public name lives. `as` tells a strict type checker that it is passed on."""

from jaxcrn._errors import AccuracyWarning as AccuracyWarning
from jaxcrn._errors import Error as Error
from jaxcrn._errors import ModelError as ModelError
from jaxcrn._errors import ModelWarning as ModelWarning
from jaxcrn._errors import SimulationError as SimulationError
from jaxcrn._estimators.exact import Exact as Exact
from jaxcrn._estimators.finite_difference import FiniteDifference as FiniteDifference
from jaxcrn._estimators.guided import Guided as Guided
from jaxcrn._estimators.likelihood_ratio import LikelihoodRatio as LikelihoodRatio
from jaxcrn._estimators.poisson_path import PoissonPath as PoissonPath
from jaxcrn._estimators.tree import Tree as Tree
from jaxcrn._fitting.fit import fit as fit
from jaxcrn._formats.load import load as load
from jaxcrn._model.event import Event as Event
from jaxcrn._model.network import Network as Network
from jaxcrn._model.reaction import Reaction as Reaction
from jaxcrn._model.series import Series as Series
from jaxcrn._results.estimate import Estimate as Estimate
from jaxcrn._results.fit import Fit as Fit
from jaxcrn._results.paths import Firings as Firings
from jaxcrn._results.paths import Paths as Paths
from jaxcrn._verbs.estimate import gradient as gradient
from jaxcrn._verbs.estimate import hessian as hessian
from jaxcrn._verbs.estimate import mean as mean
from jaxcrn._verbs.expectation import expectation as expectation
from jaxcrn._verbs.simulate import simulate as simulate
