"""The other end of the tests, on pika. Usage: pika_peer.py send|take|call|serve URL QUEUE"""
import datetime
import decimal
import sys

import pika
from pika.compat import long

NAMES = "content_type content_encoding delivery_mode priority correlation_id reply_to message_id timestamp type app_id"
RAW_ID = bytes.fromhex("00ff80c3289f0a7fe2820bf0d1eeab10")


def describe(properties, body):
    for name in NAMES.split():
        if getattr(properties, name) is not None:
            print("properties", name, ascii(getattr(properties, name)), sep="\t")
    for name, value in (properties.headers or {}).items():
        print("headers", name if isinstance(name, str) else name.hex(), ascii(value), sep="\t")
    print("body", "", body.decode(), sep="\t")


def sample():
    headers = {
        "int": 3,
        "long": long(5),
        "huge": long(9007199254740993),
        "text": "gr\u00fc\u00df",
        "bytes": b"\x00\xff",
        "decimal": decimal.Decimal("12.34"),
        "time": datetime.datetime(2026, 1, 2, 3, 4, 5),
        "nothing": None,
        "yes": True,
        "nested": {"list": [1, long(2), "three"]},
        b"\xff\xfe": 1,
    }
    return pika.BasicProperties(
        content_type="application/json",
        delivery_mode=2,
        priority=3,
        correlation_id=RAW_ID,
        message_id=b"\xff" * 200,
        timestamp=1766613600123456789,
        type="order.placed",
        app_id="billing",
        headers=headers,
    )


def take(channel, queue):
    for method, properties, body in channel.consume(queue, inactivity_timeout=60):
        if method is None:
            sys.exit("No message came")
        channel.basic_ack(method.delivery_tag)
        describe(properties, body)
        return properties


def main(command, url, queue):
    with pika.BlockingConnection(pika.URLParameters(url)) as connection:
        channel = connection.channel()
        channel.confirm_delivery()
        channel.basic_qos(prefetch_count=1)
        if command == "send":
            channel.basic_publish("", queue, b'{"id":1}', sample(), mandatory=True)
            describe(sample(), b'{"id":1}')
        elif command == "take":
            take(channel, queue)
        elif command == "call":
            request = sample()
            request.reply_to = channel.queue_declare("", exclusive=True).method.queue
            request.headers["X-Request-ID"] = long(7)
            channel.basic_publish("", queue, b'{"id":1}', request, mandatory=True)
            take(channel, request.reply_to)
        else:
            request = take(channel, queue)
            reply = sample()
            reply.correlation_id = request.correlation_id
            channel.basic_publish("", request.reply_to, b'{"from":"peer"}', reply)


main(*sys.argv[1:])
