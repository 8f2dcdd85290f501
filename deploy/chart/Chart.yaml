apiVersion: v2
name: mayfly
description: A Redis-compatible cache, standalone or with replicas
type: application
version: 0.2.0
appVersion: 0.2.0
