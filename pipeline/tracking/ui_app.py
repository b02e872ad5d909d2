"""The MLflow app `lipflight`: MLflow's server, with two changes that its UI has no setting for.

The app sets the default view, and keeps curves off the page that compares runs. If a later MLflow
sends other requests, these hooks do nothing, and the UI is the plain one.
"""

import json
import os
from http import HTTPStatus
from typing import Any

from flask import Response, request

from pipeline.reports.pages import render
from pipeline.stages.metric_names import CURVE_PREFIX
from pipeline.tracking.ui import LOGIN_SETTINGS, VIEW_KEY, view_state

# Only the browser uses this path. Programs use /api, and so still get every metric.
BROWSER_RUNS = "/ajax-api/2.0/mlflow/runs"


def _is_for_compare_page() -> bool:
    """Whether the request comes from the page that compares runs.

    That page searches for exactly the runs that it names or, if they are many, gets each by itself.
    """
    if request.path == f"{BROWSER_RUNS}/search":
        asked = request.get_json(silent=True) or {}
        names_runs = str(asked.get("filter")).startswith("run_id IN (")
        return names_runs and asked.get("max_results") == asked["filter"].count(",") + 1
    return request.path == f"{BROWSER_RUNS}/get"


def _without_curves(response: Response) -> Response:
    """Keep curves off the page that compares runs.

    It lists a metric's last value. For `curve_rms_model_x` that is the error of one second, which
    would be taken for that of the flight.
    """
    if response.status_code == HTTPStatus.OK and _is_for_compare_page():
        content = json.loads(response.get_data())
        for run in [content["run"]] if "run" in content else content.get("runs", []):
            data = run.get("data", {})
            metrics = data.get("metrics", [])
            data["metrics"] = [one for one in metrics if not one["key"].startswith(CURVE_PREFIX)]
        response.set_data(json.dumps(content))
    return response


def _with_defaults(response: Response) -> Response:
    """Add the script that sets our default view to the UI's single HTML page."""
    if response.status_code == HTTPStatus.OK and request.path == "/":
        head = render("ui_head.html", view_key=VIEW_KEY, view_state=view_state())
        response.direct_passthrough = False
        response.set_data(response.get_data().replace(b"</head>", head + b"</head>", 1))
    return response


def create_app() -> Any:
    """Return the app for `mlflow server --app-name lipflight`.

    That option takes one value, so this app replaces `basic-auth`. A server that is set up for a
    login must not be left open by that.
    """
    from mlflow.server import app as flask_app

    flask_app.after_request(_without_curves)
    flask_app.after_request(_with_defaults)
    if any(name in os.environ for name in LOGIN_SETTINGS):
        from mlflow.server import auth

        return auth.create_app(flask_app)
    from mlflow.server.fastapi_app import app

    return app
