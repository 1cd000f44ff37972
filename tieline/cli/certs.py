"""`tieline certs`: the PKI, and why a handshake fails."""

from contextlib import suppress
from pathlib import Path
from typing import TYPE_CHECKING, Any, Literal

import click

from gridcore.errors import TielineError
from tieline.cli import clients, options, output

if TYPE_CHECKING:
    from cryptography import x509

    from certs import Authority


@click.group("certs")
def command() -> None:
    """Issue, inspect, diagnose and revoke certificates.

    \b
    Example:
      tieline certs check https://localhost:8443/dcap --identity inverter-1
    """


@command.command()
@options.data_dir
def init(folder: Path) -> None:
    """Create the certificate authority. One that exists is kept.

    \b
    Example:
      tieline certs init --dir /srv/tieline
    """
    click.echo(f"The authority is ready. Clients trust {_authority(folder, create=True).ca}")


@command.command()
@click.argument("kind", type=click.Choice(["device", "ven"], case_sensitive=False))
@click.argument("name")
@click.option("--out", type=click.Path(path_type=Path), help="The folder to write [default: NAME].")
@click.option("--key-type", type=click.Choice(["ecc", "rsa"]), default="ecc", show_default=True)
@options.data_dir
@options.as_json
def issue(
    kind: str,
    name: str,
    out: Path | None,
    key_type: Literal["ecc", "rsa"],
    folder: Path,
    as_json: bool,
) -> None:
    """Write an identity folder without admitting its holder, which `tieline enroll` does.

    \b
    Example:
      tieline certs issue ven building-7 --key-type rsa
    """
    if kind == "device" and key_type == "rsa":
        raise click.UsageError("An IEEE 2030.5 device has an ECC key. Leave out --key-type.")
    authority = _authority(folder, create=True)
    issued = (
        authority.issue_device(name) if kind == "device" else authority.issue_ven(name, key_type)
    )
    out = out or Path(name)
    issued.write(out)
    facts = {"name": name, "folder": str(out), **issued.identifiers}
    (output.print_json if as_json else output.print_fields)(facts)


@command.command()
@click.argument("path", type=click.Path(path_type=Path))
@options.as_json
def show(path: Path, as_json: bool) -> None:
    """Print the certificates of a file or an identity folder, with their identifiers.

    \b
    Example:
      tieline certs show inverter-1/cert.pem
    """
    from certs import describe

    described = [describe(certificate) for certificate in _chain_at(path)]
    if as_json:
        output.print_json(described)
        return
    for number, facts in enumerate(described):
        click.echo(nl=number > 0)
        output.print_fields(
            {name: ", ".join(v) if isinstance(v, list) else v for name, v in facts.items()}
        )


@command.command()
@click.argument("target")
@click.option("--identity", type=click.Path(path_type=Path), help="The client to connect as.")
@click.option("--ca", type=click.Path(path_type=Path), help="The roots to trust.")
@click.option(
    "--protocol", type=click.Choice(["sep2", "openadr"]), help="The standard [default: guessed]."
)
@clients.pinning_options
@options.data_dir
@options.as_json
def check(
    target: str,
    identity: Path | None,
    ca: Path | None,
    protocol: str | None,
    server_lfdi: bytes | None,
    legacy_renegotiation: bool,
    folder: Path,
    as_json: bool,
) -> None:
    """Say why a certificate file, an identity folder or a handshake with a URL fails.

    The roots are those of --ca, else the identity's, else the head-end's. For a URL it also
    prints the server's LFDI or fingerprint.

    \b
    Examples:
      tieline certs check vendor-device.p12 --ca vendor-root.pem
      tieline certs check https://localhost:8443/dcap --identity inverter-1
    """
    from certs import check_chain, check_url, profile_of, read_certificate
    from gridcore.identity import Identity
    from gridcore.pem import pem_of
    from gridcore.tls import OPENADR, SEP2

    is_url = "://" in target
    if identity and not is_url:
        raise click.UsageError("--identity goes with a URL. To check a folder, name it alone.")
    if (server_lfdi or legacy_renegotiation) and (not is_url or protocol == "openadr"):
        raise click.UsageError(
            "--server-lfdi and --legacy-renegotiation go with the URL of an IEEE 2030.5 server."
        )
    if not is_url and Path(target).is_dir():
        identity = Path(target)
    client = Identity.load(identity, needs_roots=not is_url) if identity else None
    roots = None
    if ca:
        roots = pem_of(read_certificate(ca))
    elif server_lfdi:
        pass  # a client trusts the pin alone
    elif client:
        roots = client.roots
    elif (folder / "pki").is_dir():
        authority = _authority(folder, create=False)
        roots = authority.roots() if is_url else authority.anchors()
    profile = {"sep2": SEP2, "openadr": OPENADR}.get(protocol or "")
    if is_url:
        findings = check_url(
            target,
            roots,
            client.credential if client else None,
            profile,
            lfdi=server_lfdi,
            legacy_renegotiation=legacy_renegotiation,
        )
    else:
        chain = _chain_at(Path(target))
        findings = check_chain(chain, roots, profile or profile_of(chain[0]))
    passed = all(finding.verdict != "fail" for finding in findings)
    if as_json:
        output.print_json({"ok": passed, "findings": findings})
    else:
        click.echo("\n".join(f"{f.verdict.upper():5} {f.topic:11}{f.text}" for f in findings))
    if not passed:
        raise SystemExit(1)


@command.command()
@click.argument("file", type=click.Path(exists=True, dir_okay=False, path_type=Path))
@click.option("--remove", is_flag=True, help="Stop trusting it, from the server's next start.")
@options.data_dir
def trust(file: Path, remove: bool, folder: Path) -> None:
    """Trust an outside root, such as a manufacturer's. Its clients still need enrolling.

    Intermediates in the file are kept too, for clients that present only their own certificate.

    \b
    Example:
      tieline certs trust manufacturer-root.pem
    """
    from certs.verify import chain_problem, is_authority
    from gridcore.files import replace_file
    from gridcore.identity import lfdi_of
    from gridcore.pem import der_of, is_issued_by, pem_of, read_certificate

    given, authority = read_certificate(file), _authority(folder, create=False)
    roots = [one for one in given if is_issued_by(one, one)]
    below = [one for one in given if one not in roots and is_authority(one)]
    known = [*below, *authority.intermediates()]
    anchors = authority.roots() + pem_of(roots)
    problems = {one: chain_problem([one, *known], anchors) for one in below}
    if not roots and (remove or len(below) < len(given) or any(problems.values())):
        raise TielineError(
            f"{file} holds no root. Give the self-signed top of the chain, or only intermediates "
            "below a root that is trusted."
        )
    for one, problem in problems.items() if not remove else ():
        if problem:
            output.warn(f"The intermediate {one.subject.rfc4514_string()} is not used: {problem}.")
        else:
            click.echo(f"Keeping the intermediate {authority.add_intermediates([one])[0]}.")
    trusted = authority.folder / "trusted"
    trusted.mkdir(exist_ok=True)
    for root in roots:
        path = trusted / f"{lfdi_of(der_of(root)).hex()[:16]}.pem"
        if not remove:
            replace_file(path, pem_of([root]))
        elif path.exists():
            path.unlink()
        else:
            raise TielineError(f"This command did not add that root. Look for it in {trusted}.")
        click.echo(f"{'Removed' if remove else 'Trusting'} {path}.")


@command.command()
@click.argument("who", metavar="NAME|FILE|LFDI|FINGERPRINT")
@options.data_dir
def revoke(who: str, folder: Path) -> None:
    """Refuse a certificate from its next request on, also on an open connection.

    \b
    Example:
      tieline certs revoke inverter-1
    """
    from tieline.cli.session import run

    holder = _holder(who)
    click.echo(run(folder, lambda operator: operator.revoke(**holder)))


def _holder(who: str) -> dict[str, Any]:
    from gridcore.identity import fingerprint_of, lfdi_of, parse_fingerprint, parse_lfdi
    from gridcore.pem import der_of

    # A bare word is a name also where a folder has it: that may hold an older certificate.
    path = Path(who)
    if path.is_file() or (path.name != who and path.exists()):
        der = der_of(_chain_at(path)[0])
        return {"lfdi": lfdi_of(der), "fingerprint": fingerprint_of(der)}
    with suppress(TielineError):
        return {"lfdi": parse_lfdi(who)}
    with suppress(TielineError):
        return {"fingerprint": parse_fingerprint(who)}
    return {"name": who}


def _authority(folder: Path, *, create: bool) -> "Authority":
    from certs import Authority
    from tieline.cli.enterprise_number import enterprise_number

    return Authority.open(folder / "pki", pen=enterprise_number(folder), create=create)


def _chain_at(path: Path) -> "list[x509.Certificate]":
    from gridcore.identity import Identity
    from gridcore.pem import read_certificate

    return list(Identity.load(path).credential.chain) if path.is_dir() else read_certificate(path)
