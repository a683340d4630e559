"""A real server on loopback, asked by UM-Bridge clients and by clients that stall."""

import json
import signal
import socket
import subprocess
import sys
import threading

import numpy as np
import pytest
from servers import BAR, NAME, connect, post, started
from support import galerkin_model, rbdo

import rbcli
from rbcli.serve import served as limits
from rbcli.serve.bridge import Bridge
from rbcli.serve.explorer import Explorer
from rbcli.serve.served import Served

IDLE = {"powers": {"cells": [[0, 0]]}}


def test_the_um_bridge_client_gets_values_bounds_and_derivatives(url):
    umbridge = pytest.importorskip("umbridge")
    assert url.startswith("http://127.0.0.1:")
    model = umbridge.HTTPModel(url, NAME)
    assert (model.get_input_sizes(), model.get_output_sizes()) == ([2], [1])
    assert model([[4, 10]]) == [[pytest.approx(25)]]
    assert 0 < model([[4, 10]], {"bounds": True})[1][0] < 1e-6
    assert model([[4, 100]], {"extrapolate": True}) == [[pytest.approx(70)]]
    assert model.gradient(0, 0, [[4, 10]], [2]) == pytest.approx([-2.5, 1])
    assert model.apply_jacobian(0, 0, [[4, 10]], [1, 2]) == pytest.approx([-0.25])
    with pytest.raises(Exception, match=r"InvalidInput.*q = 100 is outside"):
        model([[4, 100]])


@pytest.mark.parametrize(
    ("path", "body", "status", "words"),
    [
        ("/Evaluate", "{", 400, "not JSON"),
        ("/Evaluate", "[" * 50_000, 400, "not JSON"),
        ("/Evaluate", " " * 70_000, 413, "longer than"),
        ("/Evaluate", "[]", 400, "not a JSON object"),
        ("/Evaluate", {"name": "other"}, 400, "no model 'other'"),
        ("/Evaluate", {"input": [4, 10]}, 400, "Give [[k, q]]"),
        ("/Evaluate", {"input": [[4, "1"]]}, 400, "2 finite numbers"),
        ("/Evaluate", {"input": [[4, float("nan")]]}, 400, "2 finite numbers"),
        ("/Evaluate", {"input": [[4, 10**400]]}, 400, "2 finite numbers"),
        ("/Evaluate", {"input": [[4, 1]], "config": {"bound": True}}, 400, "mean 'bounds'"),
        ("/Gradient", {"input": [[4, 1]], "inWrt": 0, "outWrt": 0}, 400, "sens"),
        ("/answer", {}, 400, "Give [k, q]"),
        ("/answer", {"input": [4, 1], "identity": "old"}, 409, "another model"),
        ("/answer", {"input": [4, 1], "field": []}, 400, "no field"),
        ("/answer", {"input": [4, 1], "cut": {"axis": "w"}}, 400, "no cut"),
        ("/answer", {"input": [4, 1], "powers": {"a": 1}}, 400, "no power map"),
        ("/read", {"content": ""}, 400, "steady problem"),
        ("/nowhere", {}, 404, "Not Found"),
    ],
    ids=lambda value: str(value)[:20],
)
def test_a_bad_request_gets_its_cause(url, path, body, status, words):
    code, reply = post(url, path, body if isinstance(body, str) else {"name": NAME} | body)
    assert code == status and words in reply["error"]["message"]


def test_another_host_name_and_a_busy_port_are_refused(url, bar):
    connection = connect(url)
    connection.request("GET", "/model", headers={"Host": "other.test"})
    response = connection.getresponse()
    assert response.status == 403 and "--host" in json.load(response)["error"]["message"]
    connection.close()
    assert "another --port" in rbdo(f"serve {bar} --port {connection.port}", 2).stderr


def test_an_uncertified_answer_never_passes_for_a_certified_one():
    served = Served(galerkin_model(BAR.replace('= "k"', '= "k + u"'), size=3, samples=20), None)
    evaluate, ask = Bridge(served).routes["/Evaluate"], {"name": NAME, "input": [[10, 6, 0]]}
    for config in ({}, {"uncertified": True, "bounds": True}):
        with pytest.raises(rbcli.InputError, match="not certified"):
            evaluate(ask | {"config": config})
    tip = evaluate(ask | {"config": {"uncertified": True}})["output"]
    assert tip == [[pytest.approx(124**0.5 - 10, rel=1e-2)]]  # k u + u^2 / 2 = q x
    shown = Explorer(served).answer({"input": [10, 6, 0]})
    assert shown["output_bounds"] == [None] and shown["output_estimates"][0] > 0

    assert shown["standing"]["key"] == "estimated" and "estimate" in shown["rows"][0]["parts"]


def test_the_clients_of_matlab_and_r_are_understood(url):
    query = {"name": NAME, "input": [[4, 10]], "inWrt": 0, "outWrt": 0}
    assert post(url, "/Gradient", query | {"sens": 2})[1]["output"] == pytest.approx([-2.5, 1])
    for flag in (True, False):
        _, reply = post(url, "/Evaluate", query | {"config": {"bounds": [flag]}})
        assert len(reply["output"]) == 1 + flag


def test_the_python_client_shows_a_wrong_config(url):
    model, wrong = pytest.importorskip("umbridge").HTTPModel(url, NAME), {"bound": True}
    assert (model.get_input_sizes(wrong), model.get_output_sizes(wrong)) == ([2], [1])
    with pytest.raises(Exception, match="mean 'bounds'"):
        model([[4, 10]], wrong)


def test_um_bridge_answers_in_time_with_a_history_and_powers(url_in_time):
    model = pytest.importorskip("umbridge").HTTPModel(url_in_time, "store")
    assert model.get_output_sizes(IDLE) == [11] and not model.supports_gradient()
    assert model([[2]], IDLE)[0] == pytest.approx(20 + np.arange(11))
    history = {"time": [0, 4], "q": [6, 0]}
    config = {"history": history, "hold": True, "times": [2, 8], "powers": {"cells": [[1, 3]]}}
    assert model.get_output_sizes(config) == [2]
    assert model([[0]], config) == [pytest.approx([30, 48])]


@pytest.mark.parametrize(
    ("config", "words"),
    [
        ({"powers": {}}, "no powers for cells"),
        ({"powers": {"cells": [[[0, 0]], [[1, 1]]]}}, "2 sets of powers"),
        ({"step": 1e-9}, "limit is 20,000"),
        ({"history": {"time": [*range(20_001)], "q": [0] * 20_001}}, "limit is 20,000"),
        ({"history": {"time": [0, 10], "base": [0, 1]}}, "held by --set"),
        ({"end": "soon"}, "not a finite number"),
    ],
)
def test_a_bad_request_in_time_gets_its_cause(url_in_time, config, words):
    request = {"name": "store", "input": [[1]], "config": IDLE | config}
    status, reply = post(url_in_time, "/Evaluate", request)
    assert status == 400 and words in reply["error"]["message"]


def test_an_integration_ends_at_the_time_limit(in_time, monkeypatch):
    monkeypatch.setattr(limits, "MAX_SECONDS", -1)
    with pytest.raises(rbcli.InputError, match="longer than the server's limit"):
        Served(rbcli.load(in_time), None).answer([1, 20], **IDLE)


def test_a_long_run_does_not_hold_up_another(in_time):
    """The long run cannot end before the short one has been answered."""
    import uvicorn

    model, began, answered = rbcli.load(in_time), threading.Event(), threading.Event()
    predict = model.predict

    def slowly(values, **options):
        if values["q"] == 8:
            began.set()
            answered.wait(100)
        return predict(values, **options)

    model.predict = slowly
    from rbcli.serve import application

    server = uvicorn.Server(uvicorn.Config(application(model), log_level="error", ws="none"))
    with socket.create_server(("127.0.0.1", 0)) as listener:
        url = f"127.0.0.1:{listener.getsockname()[1]}"
        (thread := threading.Thread(target=server.run, args=([listener],))).start()
        try:
            request, long = {"name": "store", "config": IDLE}, connect(url)
            long.request("POST", "/Evaluate", json.dumps(request | {"input": [[8, 0]]}))
            assert began.wait(60)
            _, short = post(url, "/Evaluate", request | {"input": [[2, 0]]})
            answered.set()
            assert short["output"][0][-1] == pytest.approx(10)
            assert json.load(long.getresponse())["output"][0][-1] == pytest.approx(40)
            long.close()
        finally:
            answered.set()
            server.should_exit = True
            thread.join()


def _stalled(url):
    """Connections that stop before a request, within its header, and within its body."""
    head = b"POST /Evaluate HTTP/1.1\r\nHost: localhost\r\nContent-Length: 9\r\n\r\n{"
    clients = [socket.create_connection(("127.0.0.1", connect(url).port), 60) for _ in range(3)]
    for client, length in zip(clients, (0, 30, None), strict=True):
        client.sendall(head[:length])
    return clients


def test_stalled_clients_are_dropped(url):
    for client in _stalled(url):
        with client:
            assert client.recv(1) == b""


@pytest.mark.skipif(sys.platform == "win32", reason="Windows cannot send Ctrl+C to one process")
def test_ctrl_c_prints_nothing_while_clients_wait(in_time):
    def allow_interrupts():
        signal.signal(signal.SIGINT, signal.default_int_handler)

    with started(in_time, stderr=subprocess.PIPE, preexec_fn=allow_interrupts) as (url, process):
        clients, history = _stalled(url), {"time": [*range(20_000)], "q": [0, 1] * 10_000}
        request = {"input": [0], "history": history, "end": 19_999, "step": 1}
        request["powers"] = {"cells": {"watts": [[0, 0]]}}
        (busy := connect(url)).request("POST", "/answer", json.dumps(request))
        post(url, "/InputSizes", {"name": "store"})
        process.send_signal(signal.SIGINT)
        assert process.communicate(timeout=60)[1] == b"" and process.returncode == 0
        for client in (*clients, busy):
            client.close()
