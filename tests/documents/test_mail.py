"""Messages and mailboxes, written by Python's `email` and `mailbox`."""

import binascii
import gzip
import mailbox
import random
from email import policy
from email.message import EmailMessage
from email.mime.application import MIMEApplication
from email.mime.multipart import MIMEMultipart


def message(body="Nothing to see.", subject="Notes", **options):
    mail = EmailMessage()
    mail["From"] = "Büro Süd <office@example.org>"
    mail["To"] = "archive@example.org"
    mail["Subject"] = subject
    mail.set_content(body, **options)
    return mail


def test_headers_and_bodies_are_decoded(backup):
    bodies = {
        "utf-8": ("base64", "Grüße aus der Lagerhalle"),
        "iso-8859-2": ("quoted-printable", "x" * 70 + " żółta łódź"),
        "koi8-r": ("8bit", "квартальный отчёт"),
        "iso-2022-jp": ("7bit", "四半期の報告"),
        "gb18030": ("base64", "季度报告"),
    }
    for charset, (transfer, body) in bodies.items():
        (backup.source / charset).write_bytes(bytes(message(body, charset=charset, cte=transfer)))
    subject = "Überfällige Rechnung für die Lieferung von Schrauben, Muttern und größeren Unterlegscheiben"
    (backup.source / "subject").write_bytes(message(subject=subject).as_bytes(policy=policy.SMTP))

    for charset, (_, body) in bodies.items():
        assert backup.find(body) == {(charset, None)}
    lines = backup.text("subject").splitlines()
    assert f"Subject: {subject}" in lines
    assert "From: Büro Süd <office@example.org>" in lines
    assert backup.unopened() == {}


def test_a_message_may_be_saved_in_any_form_of_unicode(backup):
    source = message("the hidden ledger", cte="base64").as_string()
    encodings = ["utf-8-sig", "utf-16", "utf-16-be"]
    for encoding in encodings:
        (backup.source / encoding).write_bytes(source.encode(encoding))
    assert backup.find("hidden ledger") == {(encoding, None) for encoding in encodings}


def test_flowed_lines_are_one_paragraph(backup):
    mail = message("a phrase that was \nwrapped\n", params={"format": "flowed"})
    (backup.source / "a.eml").write_bytes(bytes(mail))
    assert backup.find("that was wrapped") == {("a.eml", None)}


def test_both_alternatives_and_the_source_of_html_are_searched(backup):
    mail = message("In both forms.\nOnly plain.\n", cte="base64")
    html = '<p>In both forms.</p><p>Only <b>ri</b>ch. <a href="https://example.org/target">link</a></p>'
    mail.add_alternative(html, subtype="html", cte="base64")
    (backup.source / "a.eml").write_bytes(bytes(mail))

    assert backup.find("Only plain") == {("a.eml", None)}
    assert ("a.eml", None) in backup.find("Only rich")
    assert backup.find('href="https://example.org/target"') == {("a.eml{part-2.html}", None)}


def test_attachments_are_members(backup):
    noise = random.Random(1).randbytes(5000)
    mail = message()
    mail.add_attachment(noise, maintype="application", subtype="octet-stream", filename="Maße.bin")
    mail.add_attachment("crème brûlée", charset="iso-8859-15", cte="base64", filename="menu.txt")
    mail.add_attachment(message("forwarded secret", cte="base64"))
    (backup.source / "a.eml").write_bytes(bytes(mail))

    assert backup.cat("a.eml", "--member", "Maße.bin") == noise
    assert ("a.eml", None) in backup.find("Maße.bin")
    assert backup.find("crème brûlée") == {("a.eml{menu.txt}", None)}
    assert backup.find("forwarded secret") == {("a.eml{part-4}", None)}


def test_a_uuencoded_file_is_a_member(backup):
    body = f"begin 644 old.txt\n{binascii.b2a_uu(b'from before MIME').decode()}`\nend\n"
    (backup.source / "a.eml").write_bytes(bytes(message(body)))
    assert backup.cat("a.eml", "--member", "old.txt") == b"from before MIME"


def test_an_attachment_that_is_cut_short_gives_its_start(backup):
    mail = message()
    mail.add_attachment("before the cut\n" + "filler\n" * 500, cte="base64", filename="long.txt")
    (backup.source / "a.eml").write_bytes(bytes(mail)[:-1001])
    assert backup.find("before the cut") == {("a.eml{long.txt}", None)}


def test_mail_that_cannot_be_read_is_reported(backup):
    pgp = MIMEMultipart("encrypted", protocol="application/pgp-encrypted")
    pgp.attach(MIMEApplication(b"Version: 1", "pgp-encrypted"))
    pgp.attach(MIMEApplication(b"sealed"))
    winmail = message()
    winmail.add_attachment(b"\x78\x9f\x3e\x22\0\0", maintype="application", subtype="ms-tnef")
    mails = {
        "pgp": pgp,
        "inline": message("-----BEGIN PGP MESSAGE-----\n\nc2VhbGVk\n-----END PGP MESSAGE-----\n"),
        "smime": message(b"sealed", maintype="application", subtype="pkcs7-mime"),
        "winmail": winmail,
    }
    for name, mail in mails.items():
        (backup.source / name).write_bytes(bytes(mail))
    levels = [f"Content-Type: multipart/mixed; boundary=b{level}\n\n--b{level}\n" for level in range(200)]
    (backup.source / "deep").write_text("".join(levels))

    assert backup.unopened() == {
        "pgp": "encrypted",
        "inline": "encrypted",
        "smime": "encrypted",
        "winmail": "unsupported",
        "deep": "limit",
    }


def test_the_messages_of_a_mailbox_are_numbered(backup):
    box = mailbox.mbox(backup.source / "inbox")
    box.add(message("first letter", cte="base64"))
    box.add(message("Dear all,\n\nFrom here on\nNote: nothing splits.\n"))
    box.add(message("third letter", cte="base64"))
    box.close()
    stored = (backup.source / "inbox").read_bytes()
    windows = stored.replace(b">From here", b"From here").replace(b"\n", b"\r\n")
    (backup.source / "windows").write_bytes(windows)
    (backup.source / "old.gz").write_bytes(gzip.compress(stored))

    assert backup.find("third letter") == {(name + "{3}", None) for name in ("inbox", "windows", "old.gz")}
    assert b"".join(backup.cat("windows", "--member", number) for number in "123") == windows


def test_a_maildir_is_searched(backup):
    key = mailbox.Maildir(backup.source / "mail").add(message("kept in a folder", cte="base64"))
    assert backup.find("kept in a folder") == {(f"mail/new/{key}", None)}
