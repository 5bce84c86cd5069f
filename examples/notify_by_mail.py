"""Send a mail when a job or study begins to wait. Copy this file to the site, and put in its policy.yaml:

    notify: [/opt/smr/bin/python, /opt/smr/notify_by_mail.py, you@example.org, mail.example.org:25]

The last argument is the mail server, by default localhost:25. SMTP works under the systemd unit, whose limits stop a
`sendmail` that changes its user.
"""

import json
import smtplib
import sys
from email.message import EmailMessage


def main(address: str, server: str = "localhost:25") -> None:
    news = json.loads(sys.stdin.readline())
    mail = EmailMessage()
    mail["From"] = mail["To"] = address
    what, command = ("study", "study list") if "study" in news else ("job", "pending")
    mail["Subject"] = f"smr: {what} {news['job']} waits for you at {news['site']}"
    mail.set_content(f"It is from {news['analyst']}, and waits as `{news['reason']}`.\nRun `smr-client {command}`.\n")
    with smtplib.SMTP(server, timeout=20) as connection:
        connection.send_message(mail)


if __name__ == "__main__":
    main(*sys.argv[1:])
