import json, sys  # noqa: E401, I001
from paho.mqtt import subscribe

seen = set()


def show(_client, _data, message):
    event = json.loads(message.payload or "{}")  # empty: an alarm was withdrawn
    if event and (key := (event["stream"], event["seq"])) not in seen:
        seen.add(key)
        print(event["subject"], event["t"], event.get("message") or event["label"], flush=True)


topics = ["streamecg/+/beat", "streamecg/+/alarm/+"]
subscribe.callback(show, topics, qos=1, hostname=sys.argv[1], port=int(sys.argv[2]))
