"""Which settings go together. One that would have no effect is refused, unless it has its default."""

from .section import Conflict
from .sections import Sections

_LOG_DISTANCE = "channel.gain_at_1m_db channel.path_loss_exponent"
_PATH_LOSS = f"channel.path_loss {_LOG_DISTANCE} channel.shadowing_db channel.shadowing_distance_m"
_SPREADS = "channel.azimuth_spread_deg channel.elevation_spread_deg"
_SCATTERING = f"channel.correlated_antennas {_SPREADS}"
_FRONT_END = "hardware.adc_bits hardware.phase_noise_deg"
_GIVEN = "network.gains_db network.covariances network.scene"
_GRID = "frame.num_ofdm_symbols frame.subcarrier_spacing_hz frame.pilot_symbols"
_DATA_SET = (
    "network.channel_axes network.channel_select network.channel_offset_db network.missing_links "
    "network.static_channels"
)
#: The lowest and highest carrier of TR 38.901, in Hz
_URBAN_CARRIERS = 0.5e9, 100e9


def check_effects(scenario: Sections) -> None:
    network, channel, frame = scenario.network, scenario.channel, scenario.frame
    urban, rician, model = channel.urban, channel.model == "rician", f'with channel.model = "{channel.model}"'
    traced_grid = network.scene and frame.on_grid
    has_covariances = network.scene or network.covariances is not None
    downlink, genie = frame.direction == "downlink", scenario.receiver.csi == "genie"
    located = network.ap_positions is not None and network.user_positions is not None
    without_effect = [
        (network.channels, "beside network.channels", f"{_GIVEN} {_PATH_LOSS} {_SCATTERING} channel.model"),
        (network.channels, "beside network.channels", "network.ap_layout"),
        (channel.own_model, "beside a channel_model", f"{_SCATTERING} channel.model network.channels"),
        (channel.own_model, "beside a channel_model", "network.covariances network.scene"),
        (not network.channels, "without network.channels", _DATA_SET),
        (urban, model, f"{_GIVEN} {_PATH_LOSS} {_SCATTERING}"),
        (rician, model, "network.covariances network.scene"),
        (not rician, model, "channel.rice_factor_db receiver.known_phase"),
        (not (rician or urban), model, "channel.always_line_of_sight"),
        (not urban, model, "channel.indoor_probability"),
        (not (urban or traced_grid), "except with umi, uma or a scene on a grid", "channel.speed_m_s"),
        (not network.scene, "without network.scene", "channel.diffraction channel.scattering_coefficient"),
        (not traced_grid, "except with a scene on a grid", "network.paths"),
        (traced_grid, "with a scene on a grid", f"{_PATH_LOSS} {_SCATTERING}"),
        (network.ap_positions is not None, "beside network.ap_positions", "network.ap_layout"),
        (not frame.on_grid, "without a grid, which frame.num_subcarriers makes", _GRID),
        (channel.path_loss == "three-slope", 'with channel.path_loss = "three-slope"', _LOG_DISTANCE),
        (not channel.correlated_antennas, "with channel.correlated_antennas = false", _SPREADS),
        (network.gains_db is not None, "beside network.gains_db", "channel.path_loss"),
        (
            has_covariances,
            "beside given or traced covariances",
            "channel.path_loss channel.correlated_antennas",
        ),
        (downlink and genie, 'in the downlink with receiver.csi = "genie"', _FRONT_END),
        (frame.on_grid, "on a grid", "receiver.moment_draws receiver.known_phase"),
        (genie, 'with receiver.csi = "genie"', "receiver.known_phase"),
        (frame.on_grid, "on a grid", "power.control power.pilot_mw"),
        (downlink, "in the downlink", "power.control receiver.weights"),
        (not downlink, "in the uplink", "power.ap_mw hardware.calibration_deg"),
        (frame.is_transport_block, "in a frame of several codewords", "receiver.early_stop"),
        (scenario.receiver.outer_iterations == 1, "with one outer iteration", "receiver.keep_decoder_state"),
    ]
    changed = scenario.changed()
    for applies, where, keys in without_effect:
        if applies and (void := [key for key in keys.split() if key in changed]):
            raise Conflict(f"{void[0]} has no effect {where}. Leave it out", *void)
    if scenario.power.control != "fractional":
        # The optimised powers are a user's, and they hold only for data that are sent again without pilots.
        for key in sorted(changed.keys() & {*_FRONT_END.split(), "frame.streams_per_user"}):
            raise ValueError(f'{key} is not supported with power.control = "{scenario.power.control}"')
    if rician and network.gains_db is not None and not located:
        raise ValueError(
            "A line of sight needs network.ap_positions and network.user_positions beside gains_db"
        )
    if urban and not frame.on_grid:
        raise ValueError(f'channel.model = "{channel.model}" needs a grid: start from the scenario umi')
    if urban and network.wrap_around:
        raise ValueError(f"There is no wrap-around {model}. Set network.wrap_around = false")
    if urban and not _URBAN_CARRIERS[0] <= channel.carrier_hz <= _URBAN_CARRIERS[1]:
        raise ValueError("TR 38.901 takes a channel.carrier_hz from 0.5 to 100 GHz")
    for key, given in (("ap_positions", network.ap_positions), ("user_positions", network.user_positions)):
        heights = given[:, 2] if given is not None and given.shape[1] == 3 else None
        if urban and heights is not None and heights.min() <= 1:
            raise ValueError(f"TR 38.901 needs the heights of network.{key} above 1 m")
    if urban and network.ap_height_m <= 1:
        raise ValueError("TR 38.901 needs network.ap_height_m above 1 m")
