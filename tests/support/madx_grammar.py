"""Random MAD-X scripts, from a grammar of the statements that the reader claims. Each defines and USEs a line `r`.

Orbits stay near 1e-5 m, where MAD-X's second-order maps and xtrack's exact ones agree. The variable `trim` is a knob.
"""

import random

VARIABLES = ["a", "b", "kq.x1", "stable", "iff", "n_2"]
FUNCTIONS = ["sin", "cos", "tanh", "atan", "abs", "floor", "ceil", "round", "frac", "erf", "erfc", "sinc"]
NUMBERS = ["2", "0.5", "1.25", ".3", "3.", "1e-1", "1.5d-1", "0.2E+1", "7", "pi", "e", "raddeg"]
KICK = 1e-6

# For each type, its attributes with their sizes. A negative size is a positive, nearly fixed value.
BEND = {"l": -1.5, "angle": 0.15, "k1": 0.05, "k2": 0.5, "e1": 0.1, "e2": 0.1, "fint": -0.5, "hgap": -0.04}
BEND |= {"fintx": 0.5, "tilt": 0.2, "h1": 2.0, "h2": 2.0, "k1s": 0.05}
KICKER = {"l": -0.4, "lrad": -0.3, "tilt": 0.3}
TYPES = {
    "drift": {"l": -0.7},
    "marker": {},
    "sbend": BEND,
    "rbend": BEND,
    "quadrupole": {"l": -0.5, "k1": 0.3, "k1s": 0.05, "tilt": 0.2},
    "sextupole": {"l": -0.1, "k2": 300.0, "k2s": 300.0, "tilt": 0.2},
    "octupole": {"l": -0.2, "k3": 10.0, "k3s": 10.0},
    "multipole": {"lrad": -0.8, "l": -0.2},
    "solenoid": {"l": -0.6, "ks": 0.2, "ksi": 0.2, "lrad": -0.5},
    "dipedge": {"h": 0.1, "e1": 0.2, "fint": -0.5, "hgap": -0.05, "tilt": 0.2},
    "hkicker": KICKER | {"kick": KICK, "hkick": KICK},
    "vkicker": KICKER | {"kick": KICK, "vkick": KICK},
    "kicker": KICKER | {"hkick": KICK, "vkick": KICK},
    "tkicker": KICKER | {"hkick": KICK, "vkick": KICK},
    "elseparator": {"l": -0.5, "ex": 0.001, "ey": 0.001, "tilt": 0.3},
    "rfcavity": {"l": -0.5, "freq": -100.0, "lag": 0.3},
    "crabcavity": {"l": -0.5, "freq": -100.0, "lag": 0.2, "volt": 0.001, "tilt": 0.3},
    "srotation": {"angle": 0.3},
    "xrotation": {"angle": KICK},
    "yrotation": {"angle": KICK},
    "translation": {"dx": KICK, "dy": KICK, "ds": 0.01},
    "matrix": {"l": -0.3, "rm12": 0.5, "kick2": KICK, "kick3": KICK},
    "hacdipole": {"volt": 0.1, "freq": -0.3},
    **{kind: {"l": -0.3} for kind in ("monitor", "instrument", "placeholder", "rcollimator", "collimator", "wire")},
}
GEOMETRY = {"l", "lrad", "angle", "ks", "ksi", "fintx", "freq", "ex", "ey"}  # these follow no knob


class Writer:
    def __init__(self, seed):
        self.random = random.Random(seed)
        self.kinds = {}
        self.defined = []

    def chance(self, share):
        return self.random.random() < share

    def pick(self, *choices):
        return self.random.choice(choices)

    def atom(self, depth, names):
        if depth > 0 and self.chance(0.25):
            return f"{self.pick('', *FUNCTIONS)}({self.expression(depth - 1, names)})"
        if self.kinds and names and self.chance(0.12):
            name = self.pick(*self.kinds)
            return (
                f"{name}->{self.pick('l', 'l', *TYPES[self.kinds[name]], *['k1l'] * (self.kinds[name] == 'multipole'))}"
            )
        if self.chance(0.03):
            return self.pick("beam->pc", "beam->gamma", "beam->brho", "beam->charge", "beam%r->energy", "beam->bv")
        return self.pick(*names) if names and self.chance(0.5) else self.pick(*NUMBERS)

    def expression(self, depth=2, names=None):
        names = self.defined if names is None else names
        text = self.pick("", "", "", "-", "+") + self.atom(depth, names)
        for _ in range(self.pick(0, 1, 1, 2, 3)):
            operator = self.pick("+", "-", "*", "*", "/", "^", " - ", " * ")
            if operator in "/^":
                text += operator + self.pick("2", "3", "(-2)", "2^2" if operator == "^" else "pi")
            else:
                text += operator + "-" * self.chance(0.01) + self.atom(depth, names)
        return text

    def assignment(self):
        index = self.random.randrange(len(VARIABLES))
        earlier = [name for name in VARIABLES[:index] if name in self.defined or self.chance(0.2)]
        sign = self.pick("=", " = ", ":=", " := ", " : = ")
        text = self.expression(2, earlier if ":" in sign else self.defined)
        self.defined.append(VARIABLES[index])
        return f"{self.pick(*[''] * 12, 'real ', 'int ', 'const ')}{VARIABLES[index]}{sign}{text};"

    def sized(self, size, key=""):
        if size < 0:
            return f"{-size}*(1+{self.random.uniform(-0.2, 0.2):.3f}*{self.pick('1', 'stretch')})".replace("+-", "-")
        if key in GEOMETRY or self.chance(0.4):
            return f"{size * self.random.uniform(-1, 1):.4g}" + self.pick("", "", "*stretch")
        return f"{size}*(atan({self.expression(1, self.defined[:2])}){self.pick('', '+trim')})/2"

    def attributes(self, kind, share):
        sizes = TYPES[kind]
        keys = [key for key in sizes if self.chance(share) or (key == "l" and "bend" in kind and share > 0.5)]
        parts = [f"{key}{self.pick('=', ':=', ' := ')}{self.sized(sizes[key], key)}" for key in keys]
        for key in ("knl", "ksl") if kind == "multipole" else ():
            if self.chance(0.7):
                first = self.sized(0.1, "angle") if self.chance(0.3 if key == "knl" else 0.1) else "0"
                rest = [self.sized(size) for size in (0.1, 3.0, 1.0)[: self.pick(0, 1, 2, 3)]]
                parts.append(f"{key}{self.pick('=', ':=')}{{{', '.join([first, *rest])}}}")
        if "bend" in kind and self.chance(0.15):
            parts.append(self.pick("kill_ent_fringe", "kill_exi_fringe=true", "-kill_ent_fringe", "k0=0", "thick"))
        if kind not in ("translation", "drift") and self.chance(0.1):
            parts.append(self.pick('type="x"', "kmax=3", "slot_id=12", "kill_ent_fringe=false"))
        return "".join(f", {part}" for part in parts)

    def element(self, name=None):
        name = name or f"e{len(self.kinds)}"
        if name not in self.kinds and self.kinds and self.chance(0.25):
            parent = self.pick(*self.kinds)
            kind, share = self.kinds[parent], 0.3
        else:
            parent = kind = self.pick(*TYPES, "sbend", "rbend", "quadrupole", "multipole", "multipole", "solenoid")
            share = 0.6
        text = f"{name}{self.pick(':', ': ', ' : ', ', : ')}{parent}{self.attributes(kind, share)}"
        self.kinds[name] = kind
        return text

    def change(self):
        name = self.pick(*self.kinds)
        sizes = TYPES[self.kinds[name]]
        if "bend" in self.kinds[name] and self.chance(0.3):
            return f"{name}, k0 := {name}->angle / {name}->l * (1 + 1e-5*trim);"
        if sizes and self.chance(0.3):
            key = self.pick(*sizes)
            return f"{name}->{key} {self.pick('=', ':=')} {self.sized(sizes[key], key)};"
        return f"{name}{attributes};" if (attributes := self.attributes(self.kinds[name], 0.3)) else ""

    def beam(self):
        particle = self.pick("", "", ", particle=proton", ", particle=electron", ', particle="antiproton"')
        if self.chance(0.15):
            particle = ", particle=ion, mass=1.8, charge=2"
        energy = self.pick("", ", pc=4", ", energy:=3+stretch", ", gamma=5000", ", brho=20", ", pc=3, energy=6")
        energy = energy if energy or "ion" not in particle else ", pc=5"
        return f"beam{self.pick('', '', ', sequence=r')}{particle}{energy}{self.pick('', '', ', bv=-1', ', bv=1')};"

    def condition(self):
        def comparison():
            return f"{self.expression(1)}{self.pick('==', '<>', '<', ' > ', '<=', '>=')}{self.expression(0)}"

        return comparison() + (self.pick(" && ", "||") + comparison() if self.chance(0.3) else "")

    def block(self):
        def body():
            return "{ " + " ".join(self.pick(self.assignment, self.change)() for _ in range(self.pick(1, 2))) + " }"

        text = f"if ({self.condition()}) {body()}"
        text += f"\n{self.pick('elseif', 'else if')} ({self.condition()}) {body()}" * self.chance(0.4)
        return text + f" else {body()}" * self.chance(0.5) + ";"

    def noise(self):
        return self.pick(
            "! a = 3; it's a comment",
            "/* b = 4;\n a = 5; */",
            "// stable = 2;",
            "#a := 9;",
            "slope' = 2;",
            'title, "a = 2; b";',
            "value, a;",
            "look(x): macro = { value, x; };\nexec, look(a);",
            "while (1 > 2) { a = 3; };",
            self.pick("option, -rbarc;", "option, rbarc=false;", "option, rbarc;", "option, -thin_foc;"),
            f"stretch = {self.random.uniform(0.8, 1.2):.2f};",
        )

    def statements(self, count):
        makers = [self.assignment] * 3 + [self.change] * 3 + [self.noise] * 2 + [self.block, self.beam]
        return [self.pick(*makers)() for _ in range(count)]

    def members(self, names, depth=1):
        def member():
            prefix = self.pick("", "", "", "", "-", "2*", "-2*")
            return prefix + (f"({self.members(names, 0)})" if depth and self.chance(0.2) else self.pick(*names))

        return member() + "".join(self.pick(", ", ", ", ",\n", " + ") + member() for _ in range(self.pick(1, 2)))

    def line(self):
        names = list(self.kinds)
        x, y = self.pick(*names), self.pick(*names, "u")
        return [
            f"u: line = ({self.members(names)});",
            f"w(p, q): line = (p, {self.pick(*names)}, {self.pick('q', '-q')});",
            f"r: line=({', '.join(names)}, {self.members(['u', f'w({x}, {y})', *names[:2]])});",
        ]

    def sequence(self, name, members, pitch):
        """Members far enough apart that none overlap, whatever `refer` is."""
        refer = self.pick("", ", refer=entry", ", refer=exit", ", refer=centre")
        refpos = f", refpos={members[0]}" if name == "u" and self.chance(0.3) else ""
        lines = [f"{name}: sequence, l{self.pick('=', ':=')}{pitch * (len(members) + 1)}*stretch{refer}{refpos};"]
        for index, member in enumerate(members):
            where = f"at{self.pick('=', ':=')}{pitch * (index + 1)}*stretch"
            if index and self.chance(0.25):
                where = f"at={pitch}, from={members[index - 1]}"
            if member in self.kinds and not refpos and self.chance(0.3):
                members[index] = f"{name}.{member}"
                kind = self.kinds[members[index]] = self.kinds[member]
                member = f"{members[index]}: {member}{self.attributes(kind, 0.2)}"
            lines.append(f"  {member}, {where};")
        return [*lines, "endsequence;"]

    def sequences(self):
        placeable = [name for name, kind in self.kinds.items() if kind != "translation"]  # it has no `from`
        if len(placeable) < 2 or self.chance(0.6):
            cycle = ["seqedit, sequence=r; flatten; cycle, start=zero; endedit;"] * self.chance(0.2)
            return ["zero: marker;", *self.sequence("r", [*placeable[:2], "zero", *placeable[2:]], 3), *cycle]
        return [*self.sequence("u", placeable[:2], 2.5), *self.sequence("r", ["u", *placeable[2:]], 10)]

    def script(self):
        lines = ["stretch = 1; trim = 0;", "beam, particle=proton, pc=2;", self.assignment(), self.assignment()]
        for _ in range(self.pick(3, 4, 5)):
            lines += [self.element() + ";", *self.statements(self.pick(0, 1))]
        lines += self.pick(self.line, self.sequences)()
        lines += [self.element(self.pick(*self.kinds)) + ";"] * self.chance(0.15)
        lines += [*self.statements(self.pick(0, 1, 2)), self.pick("use, sequence=r;", "use, period=r;")]
        lines += self.statements(self.pick(0, 0, 1, 2))
        text = "\n".join(lines) + "\n"
        return text.upper() if self.chance(0.2) else text


def script(seed):
    return Writer(seed).script()
