"""A user's own links as the parts of a study."""

import tempfile
from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass, replace
from pathlib import Path
from typing import NoReturn

import keras

from ...errors import InputError, shortened
from ...models.link import CellFreeLink
from ...models.own_layers import warn_if_se_misses_channel
from ..storage.index import LINK
from .job import MOST_FRAMES, Job, checked_seed, checked_snrs, whole_number
from .sweep import MOST_COMBINATIONS, Labels, naming

_LONGEST_NAME = 200


@dataclass(frozen=True)
class OwnLink:
    """A link that travels to a worker as a `.keras` file, beside the classes that loading it needs."""

    model: CellFreeLink

    @property
    def k(self) -> int:
        return self.model.pipeline.transmission.k

    @property
    def own_parts(self) -> tuple[object, ...]:
        """All that its scenario and the names of its schemes do not say."""
        stages = self.model.pipeline
        registered = [s.target for s in (stages.selector, stages.receiver) if not s.built_in]
        return self.model.precision, self.model._objects.by_name, *registered

    def __reduce__(self) -> tuple[Callable[..., "OwnLink"], tuple[object, ...]]:
        try:
            with tempfile.TemporaryDirectory() as folder:
                self.model.save(path := Path(folder, "link.keras"))
                saved = path.read_bytes()
        except Exception as error:
            raise _stays_here("saved", error) from None
        kinds = [type(layer) for layer in self.model._flatten_layers()]
        return _loaded, (saved, {keras.saving.get_registered_name(kind): kind for kind in kinds})


def _loaded(saved: bytes, classes: dict[str, type]) -> OwnLink:
    try:
        with tempfile.TemporaryDirectory() as folder:
            (path := Path(folder, "link.keras")).write_bytes(saved)
            return OwnLink(keras.saving.load_model(path, classes, compile=False))
    except Exception as error:
        raise _stays_here("loaded there", error) from None


def _stays_here(failed: str, error: Exception) -> InputError:
    # Keras puts the whole configuration in front of the cause.
    cause = str(error).rpartition("Exception encountered: ")[2].strip().partition("\n")[0][:300]
    return InputError(
        f"This link cannot run on workers, since it cannot be {failed}: {cause.rstrip('.')}. "
        "Run it without workers or a scheduler."
    )


def link_jobs(
    links: object, snr_db: object, seed: int, frames: int, left_to_links: Iterable[str]
) -> list[tuple[Labels, Job]]:
    """`left_to_links` names the arguments that were given although a link decides them."""
    if not isinstance(links, Mapping) or not links:
        given = "a link without a name" if isinstance(links, CellFreeLink) else shortened(links)
        raise InputError(
            f'Give a Scenario, its name or path, or links by name, as in {{"ZF": link}}, not {given}.'
        )
    if len(links) > MOST_COMBINATIONS:
        raise InputError(f"A run takes at most {MOST_COMBINATIONS:,} links.")
    if unused := " and ".join(left_to_links):
        raise InputError(f"Each link has its own scenario, schemes and decoder. Leave out {unused}.")
    snrs_db, seed, jobs = checked_snrs(snr_db), checked_seed(seed), []
    frames = whole_number("frames", frames, MOST_FRAMES)
    for name, link in links.items():
        if not (isinstance(name, str) and name.strip() and len(name) <= _LONGEST_NAME):
            raise InputError(
                f"A link's name must have 1 to {_LONGEST_NAME} characters, not {shortened(name)}."
            )
        labels: Labels = {LINK: name}
        with naming(labels):
            jobs.append((labels, _job(link, snrs_db, seed, frames)))
    return jobs


def _inside_the_link(*_: object) -> NoReturn:
    raise RuntimeError("A link's job only describes its schemes. Their code travels inside the link.")


def _job(link: object, snrs_db: list[float | None], seed: int, frames: int) -> Job:
    if not isinstance(link, CellFreeLink):
        raise InputError(f"A link must be a CellFreeLink, not {shortened(link)}.")
    if type(link).call is not CellFreeLink.call:
        raise InputError(
            f"A study runs a link's layers, and would pass by what {type(link).__name__} does in its own "
            "call. Put that change into one of the layers."
        )
    warn_if_se_misses_channel(link.channel)
    stages = link.pipeline
    selector, receiver = (replace(s, target=_inside_the_link) for s in (stages.selector, stages.receiver))
    return Job(
        scenario=link.scenario,
        selectors={selector.text: selector},
        receivers={receiver.text: receiver},
        snrs_db=snrs_db,
        seed=seed,
        decoder="fast" if stages.layers.compiled else "sionna",
        frames=frames,
        link=OwnLink(link),
    )
