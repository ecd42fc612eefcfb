"""What becomes of each MAD-X command, element type and attribute. Whatever is not listed is never passed over."""


def _words(text: str) -> frozenset[str]:
    return frozenset(text.split())


# Commands that only compute, print or select.
HARMLESS_COMMANDS = _words(
    """aperture assign beta0 coguess constraint coption copyfile couple create delete deselect distribution dumpsequ
    dynap emit endmatch endtrack eoption eprint esave etable fill fill_knob fix global gweight help ibs jacobian level
    lmdif match migrad observe plot print printf putdisp putkick putorbit readmytable readtable removefile renamefile
    resplot ripple rmatrix run rviewer save save_state savebeta sddsin sddsout select select_ptc_normal set setplot show
    shrink siman simplex sixtrack sodd start survey sxfwrite threader title tmatrix touschek track twiss usekick
    usemonitor value weight write"""
)
# Commands that change the sequence which they, or the SEQEDIT before them, name.
EDITING_COMMANDS = _words("install makethin move reflect remove replace")
# Commands that may change any sequence.
REFUSED_COMMANDS = _words(
    """add2expr chdir correct ealign efcomp else elseif extract getdisp getkick getorbit if readcorr setcorr seterr
    setvars setvars_const setvars_knob setvars_lin sxfread taper use_macro while"""
)
# Harmless commands that change the lattice with this flag.
REFUSED_FLAGS = {"twiss": "tapering", "match": "use_macro"}
# Harmless commands that make the sequence which they name the active one.
CHOOSING_COMMANDS = _words("match set twiss")
_OTHER_KEYWORDS = _words(
    """antiproton beam call cycle electron endedit endsequence exec exit flatten ion negmuon option positron posmuon
    proton quit resbeam return seqedit sequence stop system use vary"""
)

MISALIGNMENTS = ("dx", "dy", "ds", "dphi", "dtheta", "dpsi")
MATRIX_TERMS = [[f"rm{row}{column}" for column in range(1, 7)] for row in range(1, 7)]
MATRIX_KICKS = [f"kick{row}" for row in range(1, 7)]
DEFAULTS = {"fintx": -1.0} | {MATRIX_TERMS[i][i]: 1.0 for i in range(6)} | {"charge": 1.0}

# Types that are drifts, unless an attribute that they do not honour switches them on.
DRIFT_LIKE = _words(
    """blmonitor collimator ecollimator hmonitor imonitor instrument monitor placeholder rcollimator slmonitor
    twcavity vmonitor wire"""
)
# The same, but MAD-X's twiss passes over them, and over their length too.
SKIPPED_BY_TWISS = _words("beambeam changeref hacdipole nllens rfmultipole sixmarker thinwire vacdipole")

_KICKER = "l lrad tilt chkick cvkick "
_BEND = "l angle tilt k0 k1 k2 e1 e2 fint fintx hgap h1 h2 ktap kill_ent_fringe kill_exi_fringe"
# For each element type, the attributes that reach xtrack.
HONOURED = {
    kind: _words(names)
    for kind, names in {
        **dict.fromkeys(DRIFT_LIKE | SKIPPED_BY_TWISS, "l"),
        "drift": "l",
        "marker": "",
        "sbend": _BEND,
        "rbend": _BEND,
        "dipedge": "h e1 fint hgap tilt",
        "quadrupole": "l k1 k1s tilt ktap",
        "sextupole": "l k2 k2s tilt ktap",
        "octupole": "l k3 k3s tilt ktap",
        "multipole": "lrad knl ksl angle tilt ktap",
        "solenoid": "l ks ksi lrad",
        "hkicker": _KICKER + "kick hkick",
        "vkicker": _KICKER + "kick vkick",
        "kicker": _KICKER + "hkick vkick",
        "tkicker": _KICKER + "hkick vkick",
        "elseparator": "l ex ey tilt",
        "rfcavity": "l volt lag freq harmon",
        "crabcavity": "l volt lag freq harmon tilt",
        "srotation": "angle",
        "xrotation": "angle",
        "yrotation": "angle",
        "translation": "dx dy ds",
        "matrix": " ".join(["l", *MATRIX_KICKS, *(term for row in MATRIX_TERMS for term in row)]),
    }.items()
}
# Fields that MAD-X accepts for a type, and that its twiss leaves out.
LEFT_OUT_BY_TWISS = {
    **dict.fromkeys(("sbend", "rbend"), _words("knl ksl k0s k1s k2s k3 k3s")),
    **dict.fromkeys(("sextupole", "octupole", "solenoid"), _words("knl ksl")),
    **dict.fromkeys(("hacdipole", "vacdipole"), _words("volt")),
    "quadrupole": _words("knl ksl k0"),
    "multipole": _words("l ksi"),
}
# A variable that, unless it is 0, has the magnets below keep their knl and ksl, as in PTC.
THICK_MULTIPOLES = "xcoupling_thick_multipoles"
THICK_MAGNETS = _words("sbend rbend quadrupole sextupole octupole solenoid")
# The orders of the normal and the skew field errors that MAD-X's twiss applies. A multipole takes all.
ERROR_ORDERS = {
    **dict.fromkeys(("sbend", "rbend"), ((0, 1, 2), ())),
    **dict.fromkeys(("hkicker", "vkicker", "kicker", "tkicker"), ((0,), (0,))),
    "quadrupole": ((1,), (1,)),
    "sextupole": ((2,), (2,)),
    "octupole": ((3,), (3,)),
    "solenoid": ((), ()),
}

LISTS = _words("knl ksl pnl psl add_angle patch_ang patch_trans current xma yma l_int l_phy")
APERTURE_ATTRIBUTES = _words("aperture aper_vx aper_vy xsize ysize")
# Attributes without bearing on the optics: for documents, slicing, PTC or tracking.
DESCRIPTIVE_ATTRIBUTES = _words(
    """aper_offset aper_tilt aper_tol apertype assembly_id at attr bb_sc bbdir bbshape betrf binmax calib chflag
    closed_orbit comments cvflag eloss eltype entrance exact f1 f2 f3string f3vector fcsr fringe frngmax from kmax kmin
    lagerr lagf lagtap lfile long_coup_off magnet mech_sep method model modulationq n_bessel nbin nlag
    no_cavity_totalpath noise noisemax npeak nst ntune pg polarity ramp1 ramp2 ramp3 ramp4 rbend_length rph1 rph2 rv1
    rv2 rv3 rv4 shunt sinkick sinpeak sinphase sintune slice slice_straight slot_id tfile tfill thick time_var
    true_rbend type v_pos volterr"""
)
# Attributes that matter only to the types that honour them, or only once another attribute switches the element on.
IDLE_ELSEWHERE = _words(
    """lrad tilt kill_ent_fringe kill_exi_fringe e1 e2 h1 h2 he fint fintx hgap lag freq harmon rot_start cnll pnl psl
    xma yma l_int l_phy sigx sigy width npart"""
)

# What MAD-X does not allow as an element's name.
KEYWORDS = HARMLESS_COMMANDS | EDITING_COMMANDS | REFUSED_COMMANDS | _OTHER_KEYWORDS | HONOURED.keys()
