"""The files that users write, and those that Forz keeps."""

from pathlib import Path

import pytest

from ce import roster
from ce.roster import Entry
from forz import naming
from forz.errors import ForzError
from forz.protocol.keys import parse_keys
from forz.text import printable, read_text
from nem.files.tomlfile import Section
from nem.lab import spec
from nem.lab.commands import DEMO

KEY = bytes(range(32))
ENCODINGS = ["utf-8", "utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32"]
ROUTER = '[ce.ce1]\nid = 9\n[fe.fe1]\nid = 1\nports = ["p1"]\n'


@pytest.mark.parametrize("encoding", ENCODINGS)
@pytest.mark.parametrize(
    "text", [KEY.hex(), f"  {KEY.hex().upper()} \r\n\r\n", f"# made today\r{KEY.hex(' ', 4)}\r"]
)
def test_a_key_file_as_people_save_it(tmp_path, text, encoding):
    (tmp_path / "key").write_bytes(text.encode(encoding))
    assert parse_keys(read_text(tmp_path / "key", "key file", 1000), "key").signing == KEY


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("", "holds no key"),
        (KEY.hex()[:-1], "line 1: found 63 hex digits"),
        ("\n" + KEY.hex()[:-1] + "g", "line 2: a character is not a hex digit"),
        (f"{KEY.hex()}\n" * 9, "the limit is 8"),
    ],
)
def test_a_bad_key_is_explained_and_never_quoted(text, message):
    with pytest.raises(ForzError, match=message) as caught:
        parse_keys(text, "key")
    assert KEY.hex()[:8] not in str(caught.value)


def test_an_endless_file_is_refused():
    with pytest.raises(ForzError, match="larger than the limit"):
        read_text(Path("/dev/zero"), "key file", 1000)


@pytest.mark.parametrize("encoding", ENCODINGS)
def test_a_lab_file_as_people_save_it(tmp_path, encoding):
    (tmp_path / "lab.toml").write_bytes(DEMO.read_text().replace("\n", "\r\n").encode(encoding))
    assert spec.parse(Section.read(tmp_path / "lab.toml", "lab file")) == spec.parse(
        Section.read(DEMO, "lab file")
    )


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("", "a lab has 1 to 500 hosts and elements"),
        ("[host.h1]\nadresses = {}", "host.h1.adresses: unknown key. Did you mean addresses?"),
        ('[host.h1]\naddresses = {lo = "10.0.0.256/8"}', "host.h1.addresses.lo: '10.0.0.256/8' does not"),
        (
            '[host.h1]\naddresses = {eth0 = "10.0.0.1/8"}',
            "host.h1.addresses.eth0: there is no such interface",
        ),
        ('[host."a/b"]', "'a/b' is not a name"),
        ('name = "../x"', "'../x' is not a name"),
        ('[ce.ce1]\nid = "9"', "ce.ce1.id: must be a whole number, not '9'"),
        ("[ce.ce1]", "ce.ce1.id: missing"),
        ("[ce.ce1]\nid = 99999", "99999 is not from 1 to 16383"),
        ("[fe.fe1]\nid = 1", "ce: a router has 1 to 32 CEs"),
        ('transport = "tpc"\n' + ROUTER, "there is no transport 'tpc'. Did you mean tcp?"),
        (ROUTER + "[fe.fe2]\nid = 1", "fe2 and fe1 both have the id 1"),
        (ROUTER + "[fe.fe2]\nid = 2", "fe.fe2.ports: an FE has 1 to 1023 ports"),
        (ROUTER + "[host.fe1]", "already has a node named fe1"),
        (ROUTER + '[link]\nends = ["fe1:p1", "fe1:p2"]', "with double brackets"),
        (
            ROUTER + '[[link]]\nends = ["fe11:p1", "fe1:p2"]',
            "link 1.ends: the lab has no node fe11. Did you mean fe1?",
        ),
        (ROUTER + '[[link]]\nends = ["ce1:p1", "fe1:p2"]', "ce1 is a CE"),
        (ROUTER + '[[link]]\nends = ["fe1:p1", "fe1:p1"]', "fe1:p1 already has a link"),
        (ROUTER + '[[link]]\nends = ["fe1:p1", "fe1:ctl0"]', "'ctl0' cannot name an interface"),
        ("name = \u201clab\u201d", "line 1, column 8). That line has U+201C"),
        ("a = " + "[" * 5000, "nested too deeply"),
    ],
)
def test_a_wrong_lab_file_gets_its_place_and_a_remedy(text, message):
    with pytest.raises(ForzError) as caught:
        spec.parse(Section.parse(text, "lab.toml"))
    assert str(caught.value).startswith("lab.toml")
    assert message in str(caught.value)


def test_state_of_format_1_opens(tmp_path):
    (tmp_path / "roster.json").write_text('{"version": 1, "fes": [{"id": 2, "name": "fe2", "left": true}]}')
    assert roster._FILE.load(tmp_path).fes == [Entry(2, "fe2", left=True)]


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ('{"version": 2}', "from a later Forz"),
        ('{"version": 1, "fes": 3}', "damaged"),
        ("[", "damaged"),
        ("[]", "damaged"),
    ],
)
def test_state_that_cannot_be_read_is_left_as_it_is(tmp_path, text, message):
    (tmp_path / "roster.json").write_text(text)
    with pytest.raises(ForzError, match=message):
        roster._FILE.load(tmp_path)
    assert (tmp_path / "roster.json").read_text() == text


@pytest.mark.parametrize(
    ("fe", "port", "name"),
    [
        ("fe1", "p1", "fe1-p1"),
        ("fe1234", "eth0.100", "fe1234-eth0.100"),
        ("linecard-west-1", "enp129s0f0", "linecard-30a847"),
    ],
)
def test_port_names(fe, port, name):
    assert naming.port_name(fe, port) == name


def test_odd_characters_reach_neither_a_name_nor_a_terminal():
    assert naming.port_name("fe1", 'a"b').startswith("fe1-a_b-")
    assert printable("a\n\x1b[2Jé") == "a\\n\\x1b[2Jé"


@pytest.mark.parametrize("form", ["{} = 1", "[{}]", "[[{}]]", "x = {{ {} = 1 }}"])
@pytest.mark.parametrize("part", ["a", " a ", '"a.#"', "'a'"])
def test_a_key_with_endless_parts_is_refused(form, part):
    with pytest.raises(ForzError, match=r"router\.toml has a key with more than 16 parts"):
        Section.parse(form.format(".".join([part] * 20_000)), "router.toml")


def test_dots_in_texts_and_comments_are_no_key():
    name = ".".join("0" * 32)
    text = f'# {name}\na = "{name}"\nb = """\n"{name}\n{name}"""\n' + f"c = '''\n{name}'''"
    assert Section.parse(text, "router.toml").get("a", str) == name
