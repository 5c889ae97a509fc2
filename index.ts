export { CallbackSet, type CallbackSetOptions } from './core/calls/callback-set.ts';
export type { Callback } from './core/calls/callbacks.ts';
export type { RequestContext } from './core/calls/context.ts';
export type { CallInfo, DeliveryInfo, Interceptor, Interceptors, PublishInfo } from './core/calls/interceptors.ts';
export type { MethodOptions } from './core/calls/methods.ts';
export type { CallOptions } from './core/calls/outgoing.ts';
export { type Client, type ClientOptions, connect } from './core/client/client.ts';
export type { ClusterOptions } from './core/cluster/options.ts';
export type { Placement, PlacementStrategy, SiloInfo } from './core/cluster/placement.ts';
export type { DeadLetter, DeadLetters } from './core/delivery/dead-letters.ts';
export type { Diagnostics, Feed } from './core/diagnostics/diagnostics.ts';
export type { EventFate, Explanation } from './core/diagnostics/explain.ts';
export type { GrainReport } from './core/diagnostics/inspect.ts';
export type { Monitor } from './core/diagnostics/monitor.ts';
export { type ErrorCode, MillraceError } from './core/errors.ts';
export { type DeactivationReason, Grain, type GrainClass, type GrainOptions } from './core/grains/grain.ts';
export type { Key } from './core/grains/keys.ts';
export { addressOf, type GrainRef, type Remote, withCallOptions } from './core/grains/reference.ts';
export type { GrainRuntime } from './core/grains/runtime.ts';
export type { DeepReadonly, State, StateOptions } from './core/grains/state.ts';
export type { Clock } from './core/ports/clock.ts';
export type { FilterChoice, FilterEquality, IStreamFilter } from './core/ports/filter.ts';
export type {
  Log,
  LogBounds,
  LogEntry,
  LogInfo,
  LogPage,
  NewEntry,
  ReadRequest,
  RecordHeader,
  RecordMetadata,
  Retention,
  StreamId,
} from './core/ports/log.ts';
export type { Logger } from './core/ports/logger.ts';
export type {
  DurableProvider,
  EventCodec,
  ProviderContext,
  Pump,
  SimpleProvider,
  StreamProvider,
} from './core/ports/provider.ts';
export type { Due, RecordWrite, Store, StoreContext, StoredRecord, StoreLogOptions } from './core/ports/store.ts';
export { defineService, type ServiceKey, type ServiceSource } from './core/silo/injection.ts';
export type { Leftover } from './core/silo/leftovers.ts';
export type { RetryOptions } from './core/silo/settings.ts';
export type { Silo, StopOptions } from './core/silo/silo.ts';
export type { PartitionStatus, ProviderStatus, SiloStatus } from './core/silo/status.ts';
export { defineStream, type StreamDefinition, type StreamOptions } from './core/streams/definition.ts';
export type { StreamItem } from './core/streams/event-iterator.ts';
export type { GrainStream } from './core/streams/grain-stream.ts';
export type { ObserveOptions, Observer, ObserverObject, StreamEvent } from './core/streams/observer.ts';
export type { PublishOptions } from './core/streams/publisher.ts';
export type { BrokerRecord } from './core/streams/record.ts';
export type { Stream } from './core/streams/silo-stream.ts';
export { compareTokens, parseToken, type Token } from './core/streams/token.ts';
export type { Subscriptions } from './core/subscriptions/administration.ts';
export type { GrainSubscription, StreamAddress } from './core/subscriptions/grain-subscriptions.ts';
export type { ImplicitSubscription } from './core/subscriptions/implicit.ts';
export type { Subscription } from './core/subscriptions/outside-subscription.ts';
export type { StartOptions, SubscribeOptions } from './core/subscriptions/subscription.ts';
export type { Reminder, ReminderOptions, ReminderTick } from './core/time/reminders.ts';
export type { Timer, TimerOptions } from './core/time/timer.ts';
export type { GrainAddress } from './core/values/context.ts';
export type { ErrorDetails } from './core/values/error-details.ts';
export type { WaitOptions } from './core/waiting.ts';
export type { TlsOptions } from './core/wire/sockets.ts';
export type { JobStatus } from './core/workers/job.ts';
export type { WorkerPoolOptions } from './core/workers/options.ts';
export { type JobId, type WorkerPool, workerPool } from './core/workers/pool.ts';
export { match } from './filters/match.ts';
export type { Query } from './filters/query.ts';
export { type BackupOptions, backupStore, restoreStore } from './providers/embedded/backup.ts';
export { type EmbeddedStoreOptions, embeddedStore } from './providers/embedded/embedded-store.ts';
export { memoryStore } from './providers/memory/memory-store.ts';
export { type SimpleStreamsOptions, simpleStreams } from './providers/simple/simple-streams.ts';
export { type StoreStreamsOptions, storeStreams } from './providers/store-streams/store-streams.ts';
export { type SiloOptions, startSilo } from './start-silo.ts';
