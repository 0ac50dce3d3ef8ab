"""Where each public name lives."""

from jaxcrn._errors import AccuracyWarning, Error, ModelError, ModelWarning, SimulationError
from jaxcrn._estimators.exact import Exact
from jaxcrn._estimators.finite_difference import FiniteDifference
from jaxcrn._estimators.guided import Guided
from jaxcrn._estimators.likelihood_ratio import LikelihoodRatio
from jaxcrn._estimators.poisson_path import PoissonPath
from jaxcrn._estimators.tree import Tree
from jaxcrn._fitting.fit import fit
from jaxcrn._formats.load import load
from jaxcrn._model.event import Event
from jaxcrn._model.network import Network
from jaxcrn._model.reaction import Reaction
from jaxcrn._results.estimate import Estimate
from jaxcrn._results.fit import Fit
from jaxcrn._results.paths import Firings, Paths
from jaxcrn._verbs.estimate import gradient, hessian, mean
from jaxcrn._verbs.expectation import expectation
from jaxcrn._verbs.simulate import simulate
