"""What becomes of each MAD-X command, element type and attribute. Whatever is not listed is never passed over."""


def _words(text: str) -> frozenset[str]:
    return frozenset(text.split())


# Commands that only compute, print or select.
HARMLESS_COMMANDS = _words(
    """aperture assign beta0 coguess copyfile create delete deselect dumpsequ dynap emit endedit endtrack eoption
    eprint esave fill fill_knob flatten help ibs observe plot print printf removefile renamefile resplot run save
    save_state savebeta select set setplot show shrink sixtrack sodd start survey sxfwrite title touschek track twiss
    value write readtable readmytable usekick usemonitor"""
)
# The inside of MATCH ... ENDMATCH, which is reported once.
MATCH_COMMANDS = _words("constraint couple endmatch global gweight jacobian lmdif migrad siman simplex vary weight")
# Commands that are left out with a warning, and what follows from that.
SKIPPED_COMMANDS = {
    "match": "the strengths keep their unmatched values",
    "makethin": "the magnets stay thick",
    "cycle": "the ring starts where its sequence does",
    "system": "loading never runs a shell command",
}
# Commands without which the lattice would be another one.
REFUSED_COMMANDS = _words(
    """chdir correct ealign efcomp extract install move reflect remove replace seterr setvars setvars_const
    setvars_knob setvars_lin sxfread taper"""
)

_KICKER = "l lrad tilt "
_BEND = "l angle tilt k0 k1 k2 e1 e2 fint fintx hgap"
_PASSIVE = "collimator rcollimator ecollimator instrument monitor hmonitor vmonitor imonitor placeholder drift wire"
# For each element type, the attributes that xtrack's loader honours.
HONOURED = {
    kind: _words(names)
    for kind, names in {
        **dict.fromkeys(_PASSIVE.split(), "l"),
        "marker": "",
        "sbend": _BEND,
        "rbend": _BEND,
        "dipedge": "h e1 fint hgap tilt",
        "quadrupole": "l k1 k1s tilt",
        "sextupole": "l k2 k2s tilt",
        "octupole": "l k3 k3s tilt",
        "multipole": "lrad knl ksl angle tilt",
        "solenoid": "l ks",
        "hkicker": _KICKER + "kick",
        "vkicker": _KICKER + "kick",
        "kicker": _KICKER + "hkick vkick",
        "tkicker": _KICKER + "hkick vkick",
        "rfcavity": "l volt lag freq harmon",
        "crabcavity": "l volt lag freq tilt",
        "srotation": "angle",
        "xrotation": "angle",
        "yrotation": "angle",
        "translation": "dx dy",
        "elseparator": "l",
        "hacdipole": "l",
        "vacdipole": "l",
    }.items()
}
# Types that xtrack's loader lacks, and that are drifts while they are switched off.
DRIFT_WHEN_OFF = _words("elseparator hacdipole vacdipole")
UNSUPPORTED_TYPES = _words("beambeam changeref changerefp0 matrix nllens rfmultipole sixmarker thinwire twcavity")

APERTURE_ATTRIBUTES = _words("aperture aper_vx aper_vy xsize ysize")
# Attributes without bearing on the optics.
DESCRIPTIVE_ATTRIBUTES = _words(
    """aper_offset aper_tilt aper_tol apertype assembly_id calib comments kmax kmin magnet mech_sep method model
    n_bessel no_cavity_totalpath nst polarity slice slot_id thick type v_pos betrf pg shunt tfill exact entrance"""
)
# Attributes that matter only to the types that honour them.
IDLE_ELSEWHERE = _words("lrad tilt")

# What the bv = -1 of a beam that runs against the sequence turns round.
FLIPPED_BY_BV = _words("angle k0 k1 k1s k2 k2s k3 k3s ks knl ksl kick hkick vkick e1 e2 h volt")
