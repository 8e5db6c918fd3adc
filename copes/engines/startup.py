"""Starts an engine, and checks it before it is trained on."""

from copes.engines.decoding_check import check_decoding
from copes.engines.fingerprint import take_fingerprint
from copes.engines.preflight import check_engine
from copes.engines.probe import probe, probe_slots
from copes.engines.protocol import EngineSpec, LocalEngine, LoraEngine
from copes.engines.reading_check import check_reading


def start_engine(spec: EngineSpec) -> LoraEngine:
    """Return an engine that has shown that its logits follow its weights and its slots."""
    if spec.engine == "server":
        from copes.engines.server.engine import ServerEngine

        return ServerEngine(spec)  # It makes its checks of each server, and again after a failure.
    return start_local_engine(spec)


def start_local_engine(spec: EngineSpec) -> LocalEngine:
    check_engine(spec)
    engine: LocalEngine
    if spec.engine == "vllm":
        from copes.engines.vllm.engine import VllmEngine

        engine = started = VllmEngine(spec)
        has_graphs = started.has_graphs
    else:
        from copes.engines.transformers.engine import TransformersEngine

        engine, has_graphs = TransformersEngine(spec), False
    try:
        if spec.layout:
            probe(engine)
        elif spec.slots or spec.feedback:
            engine.fingerprint = take_fingerprint(engine, spec)
        if spec.slots:
            probe_slots(engine, spec.slots, spec.trainable.matrices)
        if has_graphs:
            check_decoding(engine, spec)
        if spec.feedback and engine.reading_obstacle is None:
            check_reading(engine, spec)
    except BaseException:
        engine.close()
        raise
    return engine
