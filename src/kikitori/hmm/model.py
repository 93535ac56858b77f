"""An acoustic model."""

from dataclasses import dataclass, replace

from kikitori.base.arrays import Array
from kikitori.base.errors import KikitoriError
from kikitori.features.frontend import FrontEnd
from kikitori.hmm.factors import FactorInfo
from kikitori.hmm.history import History
from kikitori.hmm.mixtures import Mixtures
from kikitori.hmm.network import Network
from kikitori.hmm.scores import Scores, mixture_scores, table_scores
from kikitori.hmm.streams import Streams
from kikitori.hmm.topology import Topology, select_phones
from kikitori.hmm.tree import Tree

Emissions = Mixtures | Streams | Network
SIZE_UNITS = {Mixtures: "Gaussians", Streams: "codewords", Network: "weights"}


@dataclass(frozen=True, eq=False)
class Model:
    phones: tuple[str, ...]
    front_end: FrontEnd
    topology: Topology
    tree: Tree
    emissions: Emissions
    # Only in a speaker-adapted model: the same pdfs for features that have no fMLLR transform yet.
    unadapted: Mixtures | None = None
    factors: FactorInfo | None = None
    history: History | None = None  # only if the front end can be taken back to the mel domain

    @property
    def mixtures(self) -> Mixtures:
        """The emissions, for the steps that need them to be Gaussian mixtures."""
        if not isinstance(self.emissions, Mixtures):
            raise KikitoriError("This step needs a model with Gaussian mixtures. Use another system.")
        return self.emissions

    def emissions_for(self, adapted: bool) -> Emissions:
        """For features with or without their speaker's transform."""
        return self.emissions if adapted else self.unadapted or self.emissions

    def describe(self) -> str:
        return f"{self.emissions.pdf_count:,} pdfs, {self.emissions.size:,} {SIZE_UNITS[type(self.emissions)]}"


def scores_of(emissions: Emissions, features: Array, in_pairs: bool = False) -> Scores:
    if isinstance(emissions, Mixtures):
        return mixture_scores(emissions, features, in_pairs=in_pairs)
    return table_scores(emissions.log_likelihoods(features))


def with_phones(model: Model, names: tuple[str, ...], sources: Array) -> Model:
    """Phone i is a copy of the model's phone sources[i], with the same pdfs. The model's own phones must come first."""
    tree = model.tree._replace(roots=model.tree.roots[sources], answers=model.tree.answers.take(sources, axis=1))
    return replace(model, phones=names, topology=select_phones(model.topology, sources), tree=tree)
