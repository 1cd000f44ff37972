"""Properties of the runtime over every type of every schema, judged by the official XSDs."""

import copy
import json
import random

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from lxml import etree

from gridcore.binding import MessageError, Model, from_json, parse, to_json
from gridcore.binding.reader import Reader
from gridcore.binding.schema import XSI, Schema, load_facts
from gridcore.binding.validating_reader import ValidatingReader
from gridcore.binding.writer import Writer
from ieee2030_5.dialects import dialect
from openadr import model as openadr_model
from tests.support.instances import Instances, messages
from tests.support.xsd import validator

OPENADR = Schema("OpenADR 2.0b", load_facts(openadr_model, "2.0b"), openadr_model)
SCHEMAS = {
    "2018": dialect("2018", None).schema,
    "2023": dialect("2023", None).schema,
    "csip-aus": dialect("2018", "csip-aus").schema,
    "csip-aus-storage": dialect("2018", "csip-aus-storage").schema,
    "2023-storage": dialect("2023", "csip-aus-storage").schema,
    "openadr": OPENADR,
}
READERS = {name: Reader(schema, sole_id="oadr:Id") for name, schema in SCHEMAS.items()}
WRITERS = {name: Writer(schema) for name, schema in SCHEMAS.items()}


def classes_in(value, found):
    if isinstance(value, Model):
        found.update(cls.__name__ for cls in type(value).__mro__)
        for name in value.__dataclass_fields__:
            classes_in(getattr(value, name), found)
    elif isinstance(value, list):
        for item in value:
            classes_in(item, found)


def documents(name, seed, fullness):
    for model in messages(SCHEMAS[name], seed, fullness):
        in_extension = SCHEMAS[name].roots[type(model).__name__].name.startswith("csipaus:")
        if not (in_extension and name == "2023-storage"):  # no XSD has these as 2023 roots
            yield model, WRITERS[name].document(model)


@pytest.mark.parametrize("name", SCHEMAS)
@settings(max_examples=4)
@given(seed=st.integers(), fullness=st.floats(0.1, 1))
def test_every_message_comes_back_from_xml_and_json(name, seed, fullness):
    schema = SCHEMAS[name]
    for model, data in documents(name, seed, fullness):
        root = parse(data)
        assert READERS[name].read(root, strict=True) == (model, [])
        assert ValidatingReader(schema, True).element(root, schema.elements[root.tag]) == model
        assert from_json(json.loads(json.dumps(to_json(model))), schema.models) == model


@pytest.mark.parametrize("name", ["2018", "2023", "csip-aus-storage", "openadr"])
def test_every_class_comes_back_also_where_no_element_has_it(name):
    """Each type is given a root element of its own, so this reaches parts that no message has."""
    facts = copy.deepcopy(SCHEMAS[name].facts)
    types = {n: t for n, t in facts["types"].items() if "class" in t and "abstract" not in t}
    prefix = "oadr:" if name == "openadr" else ""
    extra = {f"{prefix}root{i}": {"type": n} for i, n in enumerate(types)}
    facts["elements"] |= extra
    schema = Schema("all types", facts, SCHEMAS[name].models)
    reader, writer, seen = Reader(schema), Writer(schema), set()
    for seed in range(2):
        instances = Instances(schema, seed, fullness=1 - seed / 2)
        for type_name in types:
            model = instances.of(type_name)
            if type(model).__name__ == types[type_name]["class"]:
                assert reader.read(parse(writer.document(model)), strict=True) == (model, [])
                classes_in(model, seen)
    assert seen >= {type_["class"] for type_ in types.values()}


TEXTS = [
    *["", " ", "0", "1", "-1", "+1", "-0", " 7 ", "007", "1.0", "1e3", "1_0", "٣", "1 2", "0x10"],
    *["127", "128", "255", "256", "32768", "65536", "4294967296", "281474976710656", "9" * 20],
    *["true", "TRUE", " false", "yes", "0A", "0a0", "GG", "0A 0B", "ab" * 17, "ab" * 21, "é" * 33],
    *["INF", "+INF", "-INF", "NaN", "nan", ".5", "5.", ".", "1E+2", "QQ==", "QR==", "QQ"],
    *["x-", "x-a", "//", "a:"],
    *["PT1H", "P1W", "1W", "P", "-P1D", "PT1.5S", " PT1H", "P1M", "200", "20", "optIn", " optIn "],
    *["2030-06-03T12:00:00", "2030-06-03T24:00:00Z", "2030-02-30T12:00:00Z", "2030-06-03"],
    *["2030-06-03T12:00:00+10:00", "2030-06-03T12:00:60Z", "2030-06-03T12:00:00.Z", "2.2", "2.02"],
    *["a b", "%zz", "%41", "http://[::1]:80/", "http://h:x/", "a#b#c", ":a", "1:a", "/a[1]"],
]  # fmt: skip


def mutate(root, rng):
    nodes = list(root.iter(etree.Element))
    node = rng.choice(nodes)
    parent = node.getparent()
    kind = rng.randrange(16)
    if kind < 6:
        rng.choice([n for n in nodes if not len(n)]).text = rng.choice(TEXTS)
    elif kind < 8 and node.attrib:
        node.set(rng.choice(node.keys()), rng.choice(TEXTS))
    elif kind == 8 and node.attrib:
        del node.attrib[rng.choice(node.keys())]
    elif kind == 9:
        name = rng.choice(["href", "all", "other", "{urn:x}a", f"{{{XSI}}}nil", f"{{{XSI}}}type"])
        node.set(name, rng.choice(["true", "0", "Resource", "Link", "UInt8", "ei:EiTargetType"]))
    elif kind == 10:
        added = rng.choice([etree.Element("{urn:x}a"), etree.Element("a"), etree.Comment("c")])
        node.insert(rng.randint(0, len(node)), added)
    elif parent is None:
        node.text = rng.choice(["x", "\n"])
    elif kind == 11:
        parent.remove(node)
    elif kind == 12:
        node.addnext(copy.deepcopy(node))
    elif kind == 13:
        parent.insert(rng.randrange(len(parent)), node)
    elif kind == 14:
        node.tail = rng.choice(["x", "\n ", "\xa0"])
    else:
        node.tag = rng.choice(nodes).tag


@pytest.mark.invalid_payloads
@pytest.mark.parametrize("name", ["2018", "2023", "csip-aus", "csip-aus-storage", "openadr"])
def test_the_strict_verdict_on_a_mutated_message_is_lxmls(name):
    rng, schema = random.Random(name), SCHEMAS[name]
    originals = [data for _, data in documents(name, 1, 0.5)]
    if name == "openadr":  # mostly what peers send, rather than the parts of a signature
        payloads = Instances(schema, 2, 0.7)
        originals += [WRITERS[name].document(payloads.of("oadr:oadrPayload*")) for _ in range(200)]
    verdicts, differences = [], []
    for _ in range(4000):
        root = etree.fromstring(rng.choice(originals))
        mutate(root, rng)
        data = etree.tostring(root)
        theirs = validator(name).problems(data)
        try:
            root = parse(data)
            model, _ = READERS[name].read(root, strict=True)
            ours = None
        except MessageError as error:
            ours = str(error)
        else:  # the compiled reader must never take what the validating one would not
            validating = ValidatingReader(schema, True).element(root, schema.elements[root.tag])
            assert repr(model) == repr(validating)
        verdicts.append(ours is None)
        if bool(ours) != bool(theirs):
            differences.append((ours, theirs[:1], data if len(data) < 600 else len(data)))
    assert not differences, "\n".join(map(str, differences[:25]))
    assert 0.1 < sum(verdicts) / len(verdicts) < 0.6


def test_where_lxml_is_laxer_than_xml_schema_we_follow_the_standard():
    data = (
        b'<payloadFloat xmlns="http://docs.oasis-open.org/ns/energyinterop/201110">'
        b"<value>1e</value></payloadFloat>"
    )
    assert validator("openadr", "xmlschema").problems(data)
    with pytest.raises(MessageError, match="'1e' is not a number"):
        READERS["openadr"].read(parse(data), strict=True)


@pytest.mark.parametrize("name", ["2018", "csip-aus-storage"])
def test_the_compiled_reader_takes_our_own_messages_without_falling_back(name):
    for model, data in documents(name, 3, 0.8):
        root = parse(data)
        assert READERS[name].read_plain(root, SCHEMAS[name].elements[root.tag]) == model
