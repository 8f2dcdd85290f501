apiVersion: v2
name: mayfly
description: A Redis-compatible cache, standalone or with replicas
type: application
version: 0.1.0
appVersion: 0.1.0
